"""Hidden, undamped and lasting poles."""

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.parameters.base import Mu

import pymor_tl as tl
from operators import prepared, value_at
from pymor_tl._dense.input_groups import FORCED_INPUTS, INITIAL_STATE
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._surrogates.criteria import Criterion
from pymor_tl._surrogates.initial_state_source import InitialStateSource
from pymor_tl._surrogates.poles.hidden_modes import without_hidden_modes
from pymor_tl._surrogates.poles.spurious_poles import CertainOverflowError, PoleHistory
from pymor_tl._surrogates.poles.undamped_poles import check_damping
from pymor_tl._surrogates.projection.precision_levels import PrecisionLevels
from pymor_tl._surrogates.projection.scope import Scope, TowardsSteadyState, WithSteadyState
from pymor_tl._windows.public import as_window
from pymor_tl._windows.system_norms import window_norm
from reference import assert_close, lti, random_matrices

pytestmark = pytest.mark.usefixtures('quiet')
BAND = tl.FrequencyBand(3)


def rotated(block, b, c, window):
    """Return the surrogate of `1/(s + 1)` beside a block that is driven by `b` and seen by `c`, and the scope."""
    A = spla.block_diag(-1, block)
    Q, others = spla.qr(np.random.default_rng(0).normal(size=A.shape))[0], np.ones(len(A) - 1)
    fom = lti(Q.T @ A @ Q, Q.T @ np.append(1, b * others)[:, None], np.append(1, c * others) @ Q)
    pencil, scope = prepared(fom, window, dense_order=400)
    return PrecisionLevels(pencil, scope).level(0)[0], scope


@pytest.mark.parametrize(('block', 'window'), [(0, BAND), ([[0, 1], [0, 0]], BAND), ([[0, 2], [-2, 0]], BAND), (9, 1)])
def test_what_a_port_does_not_see_is_taken_out(block, window):
    for b, c, of_states, is_hidden in [(1, 0, False, True), (1, 0, True, False), (0, 1, True, True),
                                       (1, 1e-9, False, False)]:
        whole, scope = rotated(block, b, c, window)
        seen = without_hidden_modes(whole, scope, of_states)
        assert (seen.system.order == 1) == is_hidden
        assert_close(value_at(seen.system, 1 + 1j), value_at(whole.system, 1 + 1j), 1e-13)
        assert_close(seen.test.T @ seen.trial, np.eye(seen.system.order), 1e-6)


def test_a_harmless_hidden_pole_stays():
    whole, scope = rotated(0, 1, 0, 5)
    assert without_hidden_modes(whole, scope, False) is whole
    assert without_hidden_modes(rotated(0, 1, 0, 5)[0], TowardsSteadyState(scope.window), False).hidden.pole == 0


@pytest.mark.parametrize('damping', [0, 1e-10])
def test_damping_beyond_rounding_is_damping(damping):
    surrogate, scope = rotated([[-damping, 2], [-2, -damping]], 1, 1, BAND)
    try:
        check_damping(scope.window, surrogate, scope)
        refused = ''
    except ValueError as error:
        refused = str(error)
    assert ('frequency 2 rad/s' in refused) == (damping == 0)


def test_only_a_pole_that_lasts_is_blamed():
    def history(*poles):
        iterates = [rotated(pole, 1, 1, 1) for pole in poles]
        return PoleHistory(lambda k: iterates[k][0], len(poles) - 1, iterates[0][1], False)

    history(900, 1000, 1100).confirm(OverflowError())
    history(1000, 1000).confirm(OverflowError())
    with pytest.raises(CertainOverflowError):
        history(1001, 1000, 1000).confirm(OverflowError())


def test_shifts_for_the_steady_state():
    window, none = as_window(1), np.zeros(0)
    assert WithSteadyState(window).shifts(none) == [*Scope(window).shifts(none), 0]
    assert WithSteadyState(window).rates.horizon == np.inf
    poles = -np.append([1e-9, 2e-9], np.geomspace(1e-2, 1e3, 60))
    assert 1e-5 < min(TowardsSteadyState(window).shifts(poles)) < 1e-2
    assert len(TowardsSteadyState(window).completed(Criterion((window,))).sample_sets) == 2


def test_initial_state_has_its_weight_and_comes_back_unweighted():
    fom, window = lti(*random_matrices(1)), as_window(1)
    source = fom.solution_space.ones() * 1e-7
    full = InitialStateSource(fom, Mu(), window, UNWEIGHTED, False, source, 3.)
    surrogate = full.surrogate(1e-8)
    forced, free = (window_norm(window, surrogate.system.driven_by(inputs))
                    for inputs in (FORCED_INPUTS, INITIAL_STATE))
    assert free == pytest.approx(3 * forced, rel=1e-3)
    assert_close(surrogate.reconstruct(full.initial_source(surrogate.system.B)).to_numpy(), source.to_numpy(), 1e-12)
