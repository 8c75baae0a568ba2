"""The stacked errors and Jacobians, against those of the single systems and against finite differences."""

import numpy as np
import pytest

import pymor_tl as tl
from pymor_tl._algorithms.optimization.objective import stacked_objective_on
from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._dense.system import System
from pymor_tl._parametric.stacked_jacobian import TargetStack, stacked_where_possible
from pymor_tl._structured.error_jacobian import Target
from pymor_tl._structured.structure import matrix_of
from pymor_tl._windows.public import as_window
from reference import random_matrices


@pytest.mark.parametrize('repeated', [False, True], ids=['simple poles', 'a repeated pole'])
@pytest.mark.parametrize('window', [tl.TimeInterval(0.5, 2), tl.TimeInterval(2, input='step'), tl.FrequencyBand(1, 4)],
                         ids=str)
@pytest.mark.usefixtures('quiet')
def test_a_stack_agrees_with_its_members(window, repeated):
    window = as_window(window)
    rng = np.random.default_rng(0)
    targets = [Target(stacked_objective_on(window, System.of(*random_matrices(j, n=9)), 1e-9), rng.normal(size=(2, 2)),
                      PortWeights(*map(OneSidedWeight, rng.normal(size=(2, 2, 2)))), 1 + j, j) for j in range(3)]
    M = np.array([matrix_of(System.of(*random_matrices(5 + j, n=4))) for j in range(3)])
    if repeated:
        M[0, :4, :4] = -np.diag([1, 1, 2, 3])
    [stack] = stacked_where_possible(targets, 2, 2)
    assert isinstance(stack, TargetStack)

    jacobian = stack.jacobian(M, 4)
    singles = [target.jacobian(own, 4).error for target, own in zip(targets, M, strict=True)]
    assert jacobian.error == pytest.approx(np.linalg.norm(singles), rel=1e-9)

    step = 1e-6 * rng.normal(size=M.shape)
    predicted = np.einsum('kvij,vij->kv', jacobian.gradients(), step)
    change = (jacobian.residual_of(stack.jacobian(M - step, 4)) - jacobian.residual_of(stack.jacobian(M + step, 4))) / 2
    assert np.linalg.norm(change - predicted) < 1e-6 * np.linalg.norm(predicted)
