"""Removes uncontrollable or unobservable modes from a surrogate, where they would dominate its Gramians.

In floating point such a mode is rarely hidden exactly. It counts as hidden if its part of the transfer function is
small, and no larger than what rounding the model's entries could cause.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.clusters import Cluster, clusters
from pymor_tl._dense.linalg import EPS, triangular_factor
from pymor_tl._dense.system import System, solve
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import HiddenPole, ProjectedSurrogate
from pymor_tl._windows.interface import log_mode_scales

# An effect below this multiple of the first-order bound for rounding the model may be due to that.
MODEL_ROUNDINGS = 16

_SMALL = 1e-4  # A cluster with a larger fraction of the transfer function is kept, however uncertain it is.
# The direction from a cluster to the point at which it is evaluated. It avoids both axes.
_PROBE_DIRECTION = np.exp(0.7j)


def without_hidden_modes(surrogate: ProjectedSurrogate, scope: Scope, of_states: bool) -> ProjectedSurrogate:
    """Return the surrogate without the hidden modes at the critical points of a scope.

    With `of_states` all states count as outputs, so that only uncontrollable modes are removed.
    """
    return _seen_part(surrogate, scope, of_states) or surrogate


@kept_with('surrogate')
def _seen_part(surrogate: ProjectedSurrogate, scope: Scope, of_states: bool) -> ProjectedSurrogate | None:
    """Return `None` if all is seen, since the surrogate in its own cache would be a reference cycle."""
    seen = surrogate
    for centre in scope.critical_points(surrogate.system.poles):
        part = ClusterContribution.at(seen, centre, scope, of_states) if centre.imag >= 0 else None
        if part and part.is_hidden:
            seen = part.removed()
    return None if seen is surrogate else seen


@dataclass(frozen=True, eq=False)
class ClusterContribution:
    """The part of a surrogate's transfer function that belongs to a cluster of poles.

    It is evaluated at one point near the cluster, for one random combination of the inputs and one of the outputs.
    """

    surrogate: ProjectedSurrogate
    cluster: Cluster
    centre: complex
    scope: Scope
    of_states: bool

    @classmethod
    def at(cls, surrogate: ProjectedSurrogate, centre: complex, scope: Scope,
           of_states: bool) -> ClusterContribution | None:
        """Return the smallest cluster around `centre` that round-off cannot merge with other poles.

        Return `None` if there is none, or if round-off could not move one of its poles to the centre.
        """
        for cluster in clusters(surrogate.system, centre, _SMALL * scope.rates.static):
            part = cls(surrogate, cluster, centre, scope, of_states)
            if not part._may_have_pole_at(part._point):
                is_near = cluster.radius <= np.sqrt(EPS) * abs(centre)
                return part if is_near or part._may_have_pole_at(centre) else None
        return None

    @property
    def _was_removed(self) -> bool:
        """Whether the residues of the cluster are known to be round-off."""
        return any(abs(pole - self.centre) < self.cluster.clearance / 2 for pole in self.scope.removed_poles)

    @property
    def is_hidden(self) -> bool:
        if self._was_removed:
            return True
        # The other modes may have decayed before a late interval, and then give no scale.
        rest_counts = not self.size or log_mode_scales(self.scope.window, self.surrogate.system.poles).real.min() > -1
        return (self.fraction <= EPS and rest_counts) or (self.size <= _SMALL * self._rest and self.is_within_rounding)

    @property
    def is_uncertain(self) -> bool:
        """Whether the cluster's contribution is within round-off even at a distance of the window's own scale."""
        far = replace(self, cluster=self.cluster._replace(clearance=np.inf))
        return far.size > 0 and far.is_within_rounding

    @property
    def size(self) -> float:
        """The magnitude of the cluster's part of the transfer function."""
        return abs(self._ports.C[0] @ self._own_states[0])

    @property
    def fraction(self) -> float:
        """An estimate of the cluster's fraction of the norm on the window."""
        if self._was_removed:
            return 0.
        growth = max(log_mode_scales(self.scope.window, np.array([self.centre + 0j]))[0].real, 0)
        return float(np.exp(np.log(self.size) - np.log(self._rest) + growth)) if self.size else 0.

    @cached_property
    def is_within_rounding(self) -> bool:
        x, y = self._states
        own_x, own_y = self._own_states
        return self.size <= MODEL_ROUNDINGS * (self._rounding(own_x, y) + self._rounding(x, own_y))

    def removed(self) -> ProjectedSurrogate:
        """Return the surrogate without the cluster."""
        surrogate = self.surrogate
        V, W = self.cluster.complement()
        if V.size:
            system = surrogate.system.project(V, W)
        else:
            system = System.of_feedthrough(0 * surrogate.system.C @ surrogate.system.B).without_feedthrough
            V = W = np.zeros((len(V), 1))
        hidden = max(surrogate.hidden, HiddenPole(self.fraction, self.scope.window.time_domain.to_user(self.centre)),
                     key=lambda hidden: (hidden.fraction, hidden.pole is not None))
        return replace(surrogate, system=system, trial=surrogate.trial @ V, test=surrogate.test @ W,
                       hidden=hidden).modal_if_resonant()

    @cached_property
    def _point(self) -> complex:
        distance = min(self.cluster.clearance / 2, max(abs(self.centre), self.scope.rates.static))
        return self.centre + max(distance, 2 * self.cluster.radius) * _PROBE_DIRECTION

    @cached_property
    def _ports(self) -> System:
        system = self.surrogate.system
        rng = np.random.default_rng(0)
        C = self.surrogate.trial if self.of_states else system.C
        return system.with_(B=system.B @ rng.normal(size=(system.B.shape[1], 1)), C=rng.normal(size=(1, len(C))) @ C)

    @cached_property
    def _states(self) -> list[np.ndarray]:
        """The state of the whole system at the point, and that of its dual."""
        return [side.resolvent.sweep(np.array([self._point]), side.B)[0, 0] for side in (self._ports, self._ports.dual)]

    @cached_property
    def _own_states(self) -> list[np.ndarray]:
        """The cluster's part of :attr:`_states`."""
        X, Y, own = self.cluster[:3]
        own = own.with_(B=Y.T @ self._ports.B, C=self._ports.C @ X)
        return [(basis @ side.state_at(self._point, np.ones(1))) for basis, side in ((X, own), (Y, own.dual))]

    @property
    def _rest(self) -> float:
        """The magnitude of the transfer function without the cluster."""
        return abs(self._ports.C[0] @ (self._states[0] - self._own_states[0]))

    def _rounding(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.surrogate.rounding(self.scope.window.time_domain.stored_size(self._point), x, y)

    @cached_property
    def _uncertain_matrix(self) -> tuple[np.ndarray, float]:
        """The matrix of the cluster in an orthonormal basis of the pencil's states, and a bound on its round-off."""
        X, Y, own = self.cluster[:3]
        R = triangular_factor(self.surrogate.trial @ X)
        inverse = solve(R, np.eye(len(R)))
        rate = self.scope.window.time_domain.stored_size(self.centre)
        return R @ own.A @ inverse, self.surrogate.rounding(rate, X @ inverse, Y @ R.T)

    def _may_have_pole_at(self, point: complex) -> bool:
        """Tell whether a point lies in the pseudospectrum of the cluster."""
        A, uncertainty = self._uncertain_matrix
        return not (np.isfinite(A).all()
                    and spla.svdvals(point * np.eye(len(A)) - A)[-1] > MODEL_ROUNDINGS * uncertainty)
