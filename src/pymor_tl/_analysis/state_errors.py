"""The error of reconstructed states."""

from collections.abc import Callable
from typing import Any

from pymor.models.iosys import SecondOrderModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._analysis.norms import relative_error
from pymor_tl._dense.linalg import norm
from pymor_tl._models.validation import first_order_model, parse_mu
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._surrogates.accuracy import report_error
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.public import PublicWindow

_MARGIN = 10  # A surrogate estimates its error in scaled states, so it is refined by this further factor.


def state_error(given: Any, rom: Any, reconstruct: Callable[[VectorArray], VectorArray], window: PublicWindow,
                mu: Any) -> float:
    """Return `‖x - V x̂‖ / ‖x‖` on a window. The states of a `SecondOrderModel` are its displacements."""
    fom = first_order_model(given, 'fom')
    mu = parse_mu(mu, fom)
    weighting = Weighting.of(window, fom, mu)
    full, reduced = (weighting.with_states(model, mu) for model in (fom, first_order_model(rom, 'rom')))
    if full.pencil.is_descriptor and weighting.window.includes_feedthrough:
        raise NotImplementedError(f'With a singular E, state_error needs an interval for impulses. On {window} the '
                                  'algebraic states also hold the input itself, which reconstruct leaves out.')

    def measure(first: ProjectedSurrogate, second: ProjectedSurrogate) -> float:
        own, other = joint_coordinates(weighting.window, [first.system, second.system])
        states = first.reconstruct(own.states)
        states = states.blocks[0] if isinstance(given, SecondOrderModel) else states
        errors = states - reconstruct(second.reconstruct(other.states))
        return relative_error(norm(errors.norm()), norm(states.norm()))

    criterion = Criterion((weighting.window,), states=True)
    first = [source.first_surrogate(criterion) for source in (full, reduced)]
    error, surrogates = refine_surrogates([full, reduced], measure, lambda error, _: error / _MARGIN, first, criterion)
    for surrogate in surrogates:
        report_error(surrogate, error, 1, 1)
    return error
