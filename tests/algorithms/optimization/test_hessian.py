
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from pymor_tl._algorithms.optimization.derivatives.hessian import quadratic_model
from pymor_tl._algorithms.optimization.derivatives.local_coordinates import LocalCoordinates
from pymor_tl._algorithms.optimization.derivatives.quadratic_model import DenseQuadraticModel
from pymor_tl._algorithms.optimization.objective import objective_on
from pymor_tl._algorithms.optimization.pole_descent import PoleDescent
from pymor_tl._algorithms.optimization.restarts import first_iterate
from pymor_tl._algorithms.optimization.variable_projection import Iterate
from pymor_tl._algorithms.truncation.best_truncation import truncation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.free_response import with_free_response
from pymor_tl._windows.public import TimeInterval, as_window
from reference import WINDOWS, random_matrices


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('ports', [2, 12, 140], ids=['svd', 'gram', 'implicit'])
def test_gradient_and_hessian_match_finite_differences(window, ports):
    rng = np.random.default_rng(0)
    full = objective_on(as_window(window), System.of(*random_matrices(1, m=ports, p=ports)), 0)
    poles = np.array([-1, 0.7, -2 + 3j, 0.5 + 1j])
    b = rng.normal(size=(4, ports)) + 1j * rng.normal(size=(4, ports)) * (poles.imag > 0)[:, None]
    parameters = LocalCoordinates(Iterate.at(full, poles, b), hold_poles=False)
    model = quadratic_model(parameters, active_bounds=np.zeros(4, dtype=bool))
    for step in 1e-4 * rng.normal(size=(3, len(model.downhill))):
        moves = (parameters.moved(model.parameters(step * j)) for j in (-1, 0, 1))
        behind, here, ahead = (Iterate.at(full, *move).error**2 / 2 for move in moves)
        assert (behind - ahead) / 2 == pytest.approx(model.downhill @ step, rel=1e-4, abs=0)
        assert behind - 2 * here + ahead == pytest.approx(model.second_derivatives(step)[1], rel=1e-4, abs=0)


@pytest.mark.parametrize('newton', [False, True])
@pytest.mark.parametrize('window', [as_window(2), with_free_response(as_window(TimeInterval(2, input='step')))],
                         ids=str)
def test_few_conjugate_gradients_gain_as_much_as_the_matrices(window, newton):
    rng = np.random.default_rng(0)
    system = System.of(-np.diag(np.geomspace(1, 30, 60)), rng.normal(size=(60, 30)), rng.normal(size=(30, 60)))
    descent = PoleDescent(objective_on(window, system, 0))
    iterate = descent.run(first_iterate(descent, Modes.of(truncation(WindowedSystem(system, window), 16).rom)), 3, 0)
    model = quadratic_model(LocalCoordinates(iterate, hold_poles=False), np.zeros(len(iterate.poles), dtype=bool))
    damping = (1e-1 if newton else 1e-6) * iterate.error**2
    unit = np.eye(len(model.downhill))
    matrices = [np.array([model.product(column, exact) for column in unit]) for exact in (False, True)]
    dense = DenseQuadraticModel(model.downhill, model.free, matrices[0], lambda: matrices[1] - matrices[0])
    product = Mock(side_effect=model.product)
    steps = replace(model, product=product).step(damping, newton), dense.step(damping, newton)
    assert product.call_count < len(unit) / 4
    gains = [dense.predicted_reductions(step)[newton] for step in steps]
    assert gains[0] == pytest.approx(gains[1], rel=0.03)
