"""The split of a model into the part that `keep_unstable` keeps, and the stable part that is reduced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.constructions import cat_arrays
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.cache import ModelCache
from pymor_tl._base.messages import collected_warnings
from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.system import System
from pymor_tl._models.validation import checked_initial_state, values_of
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._surrogates.compression import StablePart
from pymor_tl._surrogates.poles.unstable_poles import suspects
from pymor_tl._surrogates.poles.unstable_subspace import UnstableSubspace
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.scope import Scope, WithSteadyState
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl.settings import limits

_MOST_POLES = 100  # Each pole of a large model takes two factorizations, so more than this many are refused.
_SPLITS = ModelCache(2)  # The splits for the last two windows or parameter values.


class UnstablePart(NamedTuple):
    """The poles of a model on and beyond the stability boundary, with their residues and their bases."""

    system: System
    initial_state: np.ndarray
    V: VectorArray
    W: VectorArray

    def beside(self, rom: LTIModel, V: VectorArray, W: VectorArray,
               states: slice) -> tuple[LTIModel, VectorArray, VectorArray]:
        """Return a model with these poles first and then some `states` of `rom`, and its bases."""
        A, B, C, D, E = rom.to_matrices('dense')
        own = self.system
        unit = np.eye(own.order)
        A = spla.block_diag(own.A + unit * (rom.sampling_time > 0), A[states, states])
        E = None if E is None else spla.block_diag(unit, E[states, states])
        initial_data = None
        if rom.T is not None:
            initial_data = np.vstack([self.initial_state, rom.initial_data.as_range_array().to_numpy()[states]])
        model = LTIModel.from_matrices(A, np.vstack([own.B, B[states]]), np.hstack([own.C, C[:, states]]), D, E,
                                       rom.sampling_time, rom.T, initial_data, rom.time_stepper, rom.num_values)
        return model, cat_arrays([self.V, V[states]]), cat_arrays([self.W, W[states]])


def split(fom: LTIModel, mu: Mu, window: Window) -> tuple[UnstablePart | None, LTIModel | None]:
    """Return the unstable and the stable part of a model, or two `None`s if it is stable."""
    window = window.unweighted
    key = window, limits().dense_order, values_of(mu, fom)
    return _SPLITS[fom].get(key, lambda: _parts(fom, mu, _unstable_subspace(fom, mu, window)))


def _unstable_subspace(fom: LTIModel, mu: Mu, window: Window) -> UnstableSubspace:
    rates = WithSteadyState(window).rates
    rate = rates.slowest or rates.static
    time_domain = window.time_domain
    pencil = pencil_of(fom, mu, limits().dense_order, rates)
    subspace = UnstableSubspace.empty(pencil)
    if pencil.fits_densely(limits().dense_order):
        whole = PrecisionLevels(pencil, Scope(window)).level(0)[0]
        return subspace.with_poles_of(whole, rate, time_domain)

    # A short window does not tell an integrator from a slow decay, so 0 is always a candidate. Fast growth masks slower
    # growth, so the search goes on in what is left.
    subspace = subspace.with_poles_near(0j, rate, time_domain)
    while True:
        known = len(subspace.X)
        candidates = _candidates(_parts(fom, mu, subspace)[1] or fom, mu, window)
        if known + len(candidates) > _MOST_POLES:
            raise ValueError(f'keep_unstable=True keeps at most {_MOST_POLES} poles of a large model, and this one has '
                             'more that are undamped or unstable. Add damping, or reduce without that option.')
        for candidate in candidates:
            subspace = subspace.with_poles_near(complex(candidate), rate, time_domain)
        if len(subspace.X) == known:
            return subspace


def _candidates(model: LTIModel, mu: Mu, window: Window) -> np.ndarray:
    """Return the poles of a surrogate that may be unstable or undamped, one of each pair."""
    try:
        with collected_warnings():
            poles = StateSpaceSource.of(model, mu, window).first_surrogate().system.poles
    except UndampedPoleError as error:
        return np.array(error.poles)
    return suspects(poles, window.time_domain, 0)


def _parts(fom: LTIModel, mu: Mu, subspace: UnstableSubspace) -> tuple[UnstablePart | None, LTIModel | None]:
    """Split the ports and the initial state with the spectral projector `V Wᵀ E`."""
    pencil, X, Y = subspace
    if not len(X):
        return None, None
    V = pencil.to_model(X)
    W = pencil.tests_to_model(Y)
    B = columns(fom.B, mu)
    C = fom.C.apply_adjoint(fom.C.range.from_numpy(np.eye(fom.dim_output)), mu=mu)
    system = System.of(subspace.A, inner(W, B).real, inner(C, V).real)
    state = checked_initial_state(fom, mu)
    unstable = UnstablePart(system, inner(W, fom.E.apply(state, mu=mu)).real, V, W)

    has_rest = float(len(X) < pencil.order)  # Without a stable pole, what is left is round-off.
    B = (B - fom.E.apply(V, mu=mu).lincomb(system.B)) * has_rest
    C = (C - fom.E.apply_adjoint(W, mu=mu).lincomb(system.C.T)) * has_rest
    state = (state - V.lincomb(unstable.initial_state)) * has_rest if len(state) else None
    stable = fom.with_(new_type=StablePart, B=VectorArrayOperator(B), C=VectorArrayOperator(C, adjoint=True),
                       initial_data=state, presets=None)
    stable._removed_poles = system.poles
    return unstable, stable
