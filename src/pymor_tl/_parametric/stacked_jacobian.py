"""The errors and Jacobians of many small systems at once, as for the values of a parameter.

For a small system, `ErrorJacobian` spends its time on the overhead of NumPy's calls. Here all systems share one
quadrature rule, and each array has a leading axis for the systems. The derivative of the response by `A` is the formula
of Daleckii and Krein, with the divided differences of the modes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymor_tl._algorithms.optimization.objective import ModeSamples, QuadratureObjective, StackedObjective
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import EPS
from pymor_tl._structured.error_jacobian import Target
from pymor_tl._structured.structure import quarters, transposed
from pymor_tl._windows.interface import mode_scales
from pymor_tl._windows.quadrature import bisect

_STACK = 32  # The number of systems in a stack. Its arrays then fit into the cache.
_MORE_PANELS = 3  # A common rule may have this many times the panels of the finest single one.
_MOST_CHANNELS = 12  # The Jacobian has rows for each pair of an input and an output, so it suits up to this many.
_SAME_POLE = 1e-8  # For poles within this relative distance, the divided difference is the slope.


class _CommonQuadrature(QuadratureObjective):
    """The responses of several objectives on one rule, as further outputs."""

    def __init__(self, members: Sequence[QuadratureObjective], panels: np.ndarray) -> None:
        super().__init__(members[0].window, members[0].system, expected_error=0)
        self.tolerance = min(member.tolerance for member in members)
        self.panels = panels
        self._members = members

    @classmethod
    def covering(cls, members: Sequence[QuadratureObjective]) -> _CommonQuadrature | None:
        """Return the objective whose rule is as fine as each member's, or `None` if their rules differ too much."""
        finest = max((member.panels for member in members), key=len)
        own = np.unique(np.vstack([member.panels for member in members]), axis=0)

        def is_coarser(panels: np.ndarray) -> np.ndarray:
            overlaps = (panels[:, :1] < own[:, 1]) & (own[:, 0] < panels[:, 1:])
            return overlaps & (np.diff(panels) > np.sqrt(2) * np.diff(own).T)

        panels = bisect(finest, is_coarser, _MORE_PANELS * len(finest))
        return None if panels is None else cls(members, panels)

    def _response(self, panels: np.ndarray) -> np.ndarray:
        return np.concatenate([member._response(panels) for member in self._members], axis=-1)


class TargetStack(NamedTuple):
    """Several targets on the same window. The arrays have one entry for each."""

    response: StackedObjective
    norms: np.ndarray
    D: np.ndarray
    input_weights: np.ndarray
    output_weights: np.ndarray
    weights: np.ndarray
    term: list[int]
    """The systems of the structure that are fitted to them."""

    @classmethod
    def of(cls, targets: Sequence[Target], inputs: int, outputs: int) -> TargetStack | None:
        """Stack the targets of systems with these numbers of ports, or return `None` if they share no cheap rule."""
        first = targets[0].response
        members = [term for target in targets for term, _ in target.response.terms
                   if isinstance(term, QuadratureObjective) and term.window == first.window]
        if len(members) != len(targets) or targets[0].D.size > _MOST_CHANNELS:
            return None
        if not (common := _CommonQuadrature.covering(members)):
            return None
        return cls(StackedObjective(first.window, first.system, [(common, ALL_INPUTS)]),
                   np.array([target.response.norm for target in targets]),
                   np.array([target.D for target in targets]),
                   np.array([target.ports.inputs(np.eye(inputs)) for target in targets]),
                   np.array([target.ports.outputs(np.eye(outputs)) for target in targets]),
                   np.array([target.weight for target in targets]),
                   [target.term for target in targets])

    def jacobian(self, M: np.ndarray, order: int) -> StackedJacobian:
        return StackedJacobian(self, M, order)


def stacked_where_possible(targets: Sequence[Target], inputs: int, outputs: int) -> list[Target | TargetStack]:
    """Replace targets with the same window by stacks of them. The systems have these numbers of ports."""
    groups = defaultdict(list)
    for target in targets:
        groups[target.response.window, target.D.shape].append(target)
    stacked: list[Target | TargetStack] = []
    for group in groups.values():
        for start in range(0, len(group), _STACK):
            some = group[start:start + _STACK]
            stack = TargetStack.of(some, inputs, outputs)
            stacked += [stack] if stack else some
    return stacked


class StackedJacobian:
    """The counterpart of `ErrorJacobian` for a stack of targets. `M` holds `[[A, B], [C, D]]` for each."""

    def __init__(self, targets: TargetStack, M: np.ndarray, order: int) -> None:
        self._targets = targets
        self.error = np.inf
        (A, B), (C, D) = quarters(M, order)
        try:
            poles, X = np.linalg.eig(A)
            self._Y = np.linalg.inv(X)
        except np.linalg.LinAlgError:
            return
        self._poles = poles + 0j
        self.poles = self._poles.ravel()
        self._X = X
        self._b = self._Y @ B @ transposed(targets.input_weights)
        self._c = transposed(targets.output_weights @ C @ X)
        self._D = targets.output_weights @ D @ transposed(targets.input_weights) - targets.D
        self._samples = targets.response.sample_any(self.poles, 0)
        if self._samples is not None:
            self._residual = self._residual_on(self._samples, slice(None))
            # Residues that cancel are lost again when the model is evaluated.
            sizes = np.linalg.norm(self._modes(self._samples.modes[0]), axis=1)
            noise = EPS * np.sum(sizes * np.linalg.norm(self._b, axis=2) * np.linalg.norm(self._c, axis=2), axis=1)
            errors = np.hypot(np.linalg.norm(self._residual, axis=(1, 2)), noise)
            self.error = float(np.nan_to_num(np.linalg.norm(targets.weights * errors), nan=np.inf))

    def _modes(self, scaled: np.ndarray) -> np.ndarray:
        """Take the scaled modes of all systems to their terms in the relative responses, by system, node and pole."""
        scales = mode_scales(self._targets.response.window, self._poles.ravel()).reshape(self._poles.shape)
        return transposed(scaled.T.reshape(*self._poles.shape, -1) * (scales / self._targets.norms[:, None])[..., None])

    def _unit(self, samples: ModeSamples) -> np.ndarray:
        """Return the relative response of `D = 1`, by system and node, as a column."""
        return samples.feedthrough().real / self._targets.norms[:, None, None]

    def _residual_on(self, samples: ModeSamples, own: slice) -> np.ndarray:
        """Return the residuals by system, node and channel. `own` selects these systems' modes in the samples."""
        count, order, inputs = self._b.shape
        residues = (self._b[..., None] * self._c[:, :, None]).reshape(count, order, -1)
        fitted = (self._modes(samples.modes[0][:, own]) @ residues).real
        fitted += self._unit(samples) * transposed(self._D).reshape(count, 1, -1)
        response = samples.response.reshape(len(samples.response), inputs, count, -1).transpose(2, 0, 1, 3)
        return response.reshape(fitted.shape) - fitted

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis for the modes, their slopes and the response of `D`, and their coordinates in it."""
        samples = self._targets.response.sample_any(self.poles, 1)
        assert samples is not None
        functions = np.concatenate([*map(self._modes, samples.modes), self._unit(samples)], axis=2)
        # The modes come in conjugate pairs, so these sums span their real and their imaginary parts.
        Q = np.linalg.qr(functions.real + functions.imag)[0]
        return Q, transposed(Q) @ functions.real + 1j * (transposed(Q) @ functions.imag)

    def _projected(self, residuals: np.ndarray) -> np.ndarray:
        coordinates = transposed(self._basis[0]) @ residuals
        return coordinates.reshape(len(coordinates), -1).T * self._targets.weights

    @cached_property
    def residual(self) -> np.ndarray:
        """The weighted residual in the orthonormal bases, by function and system."""
        return self._projected(self._residual)

    def residual_of(self, other: StackedJacobian) -> np.ndarray:
        """Return the residual of other systems in this basis. If these need another rule, return the own one."""
        assert self._samples is not None
        is_same_rule = other._samples is not None and np.array_equal(self._samples.response, other._samples.response)
        return self._projected(other._residual) if is_same_rule else self.residual

    def gradients(self) -> np.ndarray:
        """Return the gradients of the fitted responses by `M`, arranged as the entries of :attr:`residual` are."""
        targets = self._targets
        left = _bordered(transposed(self._c)[..., None] * self._Y[:, None], targets.output_weights)
        right = _bordered(transposed(self._b)[..., None] * transposed(self._X)[:, None], targets.input_weights)
        kernels = self._divided_differences() * targets.weights[:, None, None, None]
        gradients = np.einsum('vpia,vkij,vmjb->kmpvab', left, kernels, right, optimize=['einsum_path', (1, 2), (0, 1)])
        return gradients.real.reshape(-1, *gradients.shape[3:])

    def _divided_differences(self) -> np.ndarray:
        """Return those of the modes for all pairs of poles, bordered by the modes and the response of `D`."""
        poles = self._poles[:, None]
        order = poles.shape[-1]
        values, slopes, unit = np.split(self._basis[1], [order, 2 * order], axis=2)
        gaps = poles[..., None] - poles[..., None, :]
        is_same = np.abs(gaps) <= _SAME_POLE * np.abs(poles[..., None])
        differences = (values[..., None] - values[..., None, :]) / np.where(is_same, 1, gaps)
        return np.block([[np.where(is_same, slopes[..., None], differences), values[..., None]],
                         [values[..., None, :], unit[..., None]]])


def _bordered(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return for each system and port the block diagonal matrix of `X` and that port's row of the weights."""
    order = X.shape[-1]
    result = np.zeros((*X.shape[:2], order + 1, order + weights.shape[-1]), dtype=X.dtype)
    result[..., :order, :order] = X
    result[..., order, order:] = weights
    return result
