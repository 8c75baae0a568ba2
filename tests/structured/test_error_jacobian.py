"""The Jacobian of each structure, against finite differences."""

import numpy as np
import pytest

import pymor_tl as tl
from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._structured.error_jacobian import Target
from pymor_tl._structured.geodesic_descent import StructuredIterate, _Linearization
from pymor_tl._structured.passive.bounded_real import BoundedReal
from pymor_tl._structured.passive.port_hamiltonian import PortHamiltonian
from pymor_tl._structured.second_order.oscillators import OscillatorOptions, Oscillators
from pymor_tl._structured.structure import matrix_of
from pymor_tl._windows.public import as_window
from reference import random_matrices


@pytest.mark.parametrize('kind', [PortHamiltonian, BoundedReal, Oscillators])
@pytest.mark.parametrize('window', [tl.TimeInterval(0.5, 2), tl.TimeInterval(2, input='step'), tl.FrequencyBand(1, 4)])
@pytest.mark.usefixtures('quiet')
def test_small_step_does_what_is_predicted(kind, window):
    window = as_window(window)
    system, start = (System.of(*random_matrices(seed, n=n)) for seed, n in ((0, 9), (1, 4)))
    D = None if window.includes_feedthrough else 0.1 * np.eye(2)
    if kind is Oscillators:
        options = OscillatorOptions(np.array([True, True]), np.array([False, True]), True, False, D)
        structure = Oscillators.like(start, 0, options, window, partner=1e3)
    else:
        structure = kind.nearest(matrix_of(start), 4, D, window)
    ports = PortWeights(OneSidedWeight(np.array([[1., 2], [0, 3]])), OneSidedWeight(np.diag([2., 0.5])))
    point = StructuredIterate(structure.centred(),
                              [Target(stacked_objective_on(window, system, 1e-9), np.zeros((2, 2)), ports)])
    model = _Linearization(point, 1.)
    step = 1e-7 * np.random.default_rng(0).normal(size=model.step(model.residual, 1).shape)
    predicted = model.predicted_residual(step) - model.residual
    change = (model.residual_at(model.point_after(step)) - model.residual_at(model.point_after(-step))) / 2
    assert np.linalg.norm(change - predicted) < 1e-5 * np.linalg.norm(predicted)
