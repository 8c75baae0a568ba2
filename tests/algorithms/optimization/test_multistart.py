"""What each move of the search buys. A test here fails if the move in its name is taken out.

The corrector and the regroupings of the polish are held by the rail model in `test_published_tables.py`.
"""

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from pymor_tl._algorithms.optimization.best_minimum import BestMinimum
from pymor_tl._algorithms.optimization.derivatives.quadratic_model import DenseQuadraticModel
from pymor_tl._algorithms.optimization.fhirka import FhirkaOptions
from pymor_tl._algorithms.optimization.initial_guesses import QUICK
from pymor_tl._algorithms.optimization.multistart import Multistart
from pymor_tl._algorithms.optimization.parametrization import Parametrization
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import first_iterate, removals
from pymor_tl._algorithms.optimization.stopping_rule import MOST_WORK
from pymor_tl._algorithms.optimization.trail import with_trail
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.messages import collected_warnings
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.public import as_window
from reference import lti, standard
from tables import model, published

pytestmark = pytest.mark.usefixtures('quiet')


def descent_from(A, poles):
    """Return a descent on [0, 2] for a system that is driven and seen by ones, and its start at these poles."""
    system = System.of(A, np.ones((len(A), 1)), np.ones((1, len(A))))
    objective, oriented = Parametrization().oriented_objective(WindowedSystem(system, as_window(2)), 1e-3)
    descent = PoleDescent(objective)
    ones = np.ones((len(poles), 1), dtype=complex)
    return descent, first_iterate(descent, oriented(Modes(np.array(poles, dtype=complex), ones, ones)))


def test_equal_poles_of_a_start_are_spread():
    start = descent_from(-np.diag([1., 3, 9, 27]), [-2, -2, -2])[1]
    assert start.order == 3
    assert start.is_well_conditioned


def test_real_poles_cross_to_become_a_pair():
    descent, start = descent_from(np.array([[-1, 0.5], [-0.5, -1]]), [-1, -3])
    assert descent.run(start, 60, 1e-3).error > 1e-3
    assert Multistart(descent, 2)._local_minimum(start).error < 1e-10


def test_hopeless_descent_is_given_up():
    descent, start = descent_from(-np.diag(np.geomspace(1, 1e3, 12)), [-0.1, -0.2, -0.3, -0.4])
    whole = descent.run(with_trail(start, 200), 200, 0)
    hopeless = descent.run(with_trail(start, 200), 200, 0, to_beat=1e-6 * whole.error)
    assert len(hopeless.trail.steps) < len(whole.trail.steps) - 3


def test_newton_steps_finish_where_the_error_is_large():
    rng = np.random.default_rng(6)
    inputs, outputs = rng.choice([1, 1, 2, 3], 2)
    pairs = rng.integers(2, 7)
    modes = zip(rng.uniform(0.05, 2, pairs), rng.uniform(0.5, 25, pairs), strict=True)
    A = spla.block_diag(*([[-a, w], [-w, -a]] for a, w in modes), np.diag(-np.geomspace(0.2, 200, 10)))
    fom = lti(A, rng.normal(size=(len(A), inputs)), rng.normal(size=(outputs, len(A))))
    rom = tl.FHIRKAReductor(fom, 2).reduce(int(rng.integers(4, 11)))
    assert tl.optimality(fom, rom, 2).worst < 1e-6


@pytest.mark.parametrize(('order', 'error'), [pytest.param(15, 3.42e-03, id='real-restarts-and-patience'),
                                              pytest.param(20, 1.12e-03, id='pair-restarts')])
@pytest.mark.slow
def test_rugged_landscape(data, order, error):
    """The limits are 5% above the least known errors. Without the move, the error is 12% to 22% above the least."""
    row = next(row for row in published('band') if (row['model'], row['order']) == ('iss', order))
    fom, band = model(data, 'iss'), tl.FrequencyBand(row['low'], row['high'])
    rom = tl.FLOptimalReductor(fom, band).reduce(order, stable=False)
    assert tl.h2_error(fom, rom, band, relative=True) < error


@pytest.mark.slow
def test_starts_of_higher_order(data):
    """Without them the search ends at 8.45e-5."""
    fom = model(data, 'beam')
    assert tl.h2_error(fom, tl.FHIRKAReductor(fom, 1).reduce(13), 1, relative=True) < 7.6e-5


def test_svd_of_the_jacobian_reaches_round_off():
    descent, start = descent_from(-np.diag(np.geomspace(1, 100, 10)), -np.geomspace(1.5, 80, 10))
    assert descent.run(start, 60, 0).error < 1e-12


def test_only_the_least_important_modes_are_tried_for_removal():
    descent, start = descent_from(-np.diag(np.geomspace(1, 1e5, 20)), -np.geomspace(1.5, 8e4, 12))
    assert len(removals(descent, start, 1)) == 6


def test_step_leads_down_where_rounding_spoils_the_gram_matrix():
    model = DenseQuadraticModel(np.array([1., -2]), np.ones(2, dtype=bool), np.array([[1, 1.001], [1.001, 1]]),
                                lambda: np.zeros((2, 2)))
    assert model.downhill @ model.step(1e-9, newton=False) > 0


def test_fewer_states_than_inputs_follow_the_inputs_that_have_a_gain():
    """Otherwise the gain takes all that the states can do, and the error is 1."""
    rng = np.random.default_rng(0)
    rates, B, C = np.arange(1., 9), rng.normal(size=(8, 3)), rng.normal(size=(3, 8))
    U, values, Vt = np.linalg.svd(C / rates @ B)
    fom = lti(-np.diag([*rates, 1, 1]), np.vstack([B, Vt[1:]]), np.hstack([C, -U[:, 1:] * values[1:]]))
    with collected_warnings():
        rom = tl.FHIRKAReductor(fom, 2).reduce(2, match_dc=True)
    assert tl.h2_error(fom, rom, 2, relative=True) < 0.75


def test_expensive_refinement_ends_once_it_only_creeps():
    class Creeping(PoleDescent):
        cost = 0

        def after_step(self, iterate, poles, b):
            self.work += self.cost
            return super().after_step(iterate, iterate.poles + (poles - iterate.poles) / 1000, b)

    descent, start = descent_from(-np.diag(np.geomspace(1, 1e3, 12)), [-0.1, -0.2, -0.3, -0.4])
    start = descent.iterate_at(1.001 * descent.run(start, 200, 0).poles, start.b)
    cheap, expensive = Creeping(descent.objective), Creeping(descent.objective)
    expensive.cost = MOST_WORK
    assert Multistart(expensive, 4).refine(start, 80).trail.room > Multistart(cheap, 4).refine(start, 80).trail.room


def test_pruning_a_larger_truncation_finds_fast_modes_with_tiny_hankel_singular_values():
    B = np.random.default_rng(0).normal(size=(60, 8))
    slow = lti(-np.diag(np.geomspace(1, 300, 60)), B, B.T)
    fast = lti(-np.diag(np.geomspace(1e8, 1e9, 8)), 1000 * np.eye(8), 1000 * np.eye(8))
    by_hand = tl.h2_error(slow, tl.TLBTReductor(slow, 1).reduce(18), 1)
    full = WindowedSystem(System.of(*standard(slow + fast)[:3]), as_window(tl.TimeInterval(1), 0))
    assert BestMinimum([], FhirkaOptions(26, Parametrization(), False, QUICK, 0))(full).error < by_hand
