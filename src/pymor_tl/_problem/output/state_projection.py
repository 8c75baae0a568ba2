"""The reduced state whose free response is nearest to that of a full state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.gramian_windows import window_of_free_response
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._dense.linalg import orthonormal, regress
from pymor_tl._models.validation import first_order_model
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._windows.public import PublicWindow

_STATE_ACCURACY = 1e-7  # The relative accuracy of the free responses.


def state_functionals(fom: LTIModel, rom: LTIModel, window: PublicWindow, values: Sequence[Mu]) -> VectorArray:
    """Return the vectors whose inner products with a full state are the best reduced state.

    They are `Eᵀ Q̄ Q̂⁻¹`, with the observability Gramians of the window. With several parameter `values`, the squared
    errors at all of them add up.
    """
    full, reduced = zip(*(_responses(fom, rom, window, mu) for mu in values), strict=True)
    for more in full[1:]:
        full[0].append(more)
    Z = np.hstack([vectors.to_numpy() for vectors in reduced])
    return full[0].lincomb(regress(np.eye(Z.shape[1]), Z))


def _responses(fom: LTIModel, rom: LTIModel, window: PublicWindow, mu: Mu) -> list[VectorArray]:
    """Return for each model the vectors that take a state to its free response, in a basis of the reduced ones."""
    weighting = Weighting.of(window, fom, mu)
    domain = window_of_free_response(weighting.window)
    surrogates = [weighting._replace(window=domain).with_states(model, mu).dual
                  .accurate(Criterion((domain,), states=True), _STATE_ACCURACY) for model in (fom, rom)]
    coordinates = joint_coordinates(domain, [surrogate.system for surrogate in surrogates])
    basis = orthonormal(coordinates[1].states.T)
    return [model.E.apply_adjoint(surrogate.reconstruct(own.states @ basis), mu=mu)
            for model, surrogate, own in zip((fom, rom), surrogates, coordinates, strict=True)]


def projected_states(functionals: VectorArray, U: Any, given: Any, rom: Any) -> VectorArray:
    """Apply a result of :func:`state_functionals` to the user's states of the full model `given`."""
    if not isinstance(U, VectorArray):
        raise TypeError(f'U must be a VectorArray, not a {type(U).__name__}. Use fom.solution_space.from_numpy.')
    if isinstance(given, SecondOrderModel) and U in given.solution_space:
        functionals = functionals.blocks[0]
    if U not in functionals.space:
        raise ValueError(f'U must hold states of the full model, in {functionals.space}, but is in {U.space}.')
    states = functionals.inner(U)
    if not np.isfinite(states).all():
        raise ValueError('U must be finite, but holds NaN or inf.')
    return first_order_model(rom, 'rom').solution_space.from_numpy(states)
