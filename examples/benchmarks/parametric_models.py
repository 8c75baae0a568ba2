"""Parametric models from finite elements, in their own units."""

import numpy as np
import scipy.sparse as sps
from pymor.analyticalproblems.domaindescriptions import RectDomain
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction, LincombFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.discretizers.builtin import RectGrid, discretize_instationary_cg
from pymor.models.examples import heat_equation_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional as Parameter


def affine(*pairs):
    return LincombOperator([NumpyMatrixOperator(matrix) for _, matrix in pairs], [factor for factor, _ in pairs])


def thermal_block(elements=16, steps=50):
    """Heat on the unit square with cold edges. The outputs are the mean temperatures of the quarters."""
    quarters = [ExpressionFunction(f'4. * (x[0] {a} 0.5) * (x[1] {b} 0.5)', 2) for b in '<>' for a in '<>']
    stationary = thermal_block_problem((2, 2)).with_(outputs=[('l2', quarter) for quarter in quarters])
    problem = InstationaryProblem(stationary, ConstantFunction(0., 2), T=0.1)
    return discretize_instationary_cg(problem, diameter=np.sqrt(2) / elements, grid_type=RectGrid, nt=steps)[0]


def heat_with_output(intervals=20):
    """pyMOR's example, which has initial data and a source that oscillates, with its mean temperature."""
    fom = heat_equation_example(grid_intervals=intervals)
    weights = fom.l2_product.apply(fom.solution_space.ones()).to_numpy().T
    return fom.with_(output_functional=NumpyMatrixOperator(weights))


def convection(intervals=16, boundary=0.):
    """A plume in a wind of either direction."""
    stationary = StationaryProblem(
        RectDomain(), rhs=ExpressionFunction('exp(-50 * ((x[0] - 0.3)**2 + (x[1] - 0.5)**2))', 2),
        diffusion=LincombFunction([ConstantFunction(1., 2)], [Parameter('diffusion')]),
        advection=LincombFunction([ConstantFunction(np.array([1., 0.3]), 2)], [Parameter('wind')]),
        dirichlet_data=ConstantFunction(boundary, 2), outputs=[('l2', ExpressionFunction('1. * (x[0] > 0.6)', 2))])
    problem = InstationaryProblem(stationary, ConstantFunction(0., 2), T=1.)
    return discretize_instationary_cg(problem, diameter=np.sqrt(2) / intervals, grid_type=RectGrid, nt=50)[0]


def bar(elements=60):
    """A steel bar in metres, with a stiffer half, a damper and a mass at its tip."""
    def stiffness(rows):
        difference = sps.diags([1., -1.], [0, -1], shape=(elements, elements), format='csr')[rows]
        return (2e7 * elements * difference.T @ difference).tocsc()
    left, right = stiffness(slice(elements // 2)), stiffness(slice(elements // 2, None))
    mass = 0.8 / elements * sps.identity(elements, format='csc')
    tip = np.eye(elements)[:, -1:]
    at_tip = sps.csc_matrix(tip @ tip.T)
    return SecondOrderModel(affine((1., mass), (Parameter('mass'), at_tip)),
                            affine((1., 2e-6 * (left + right)), (Parameter('damper'), at_tip)),
                            affine((1., left), (Parameter('stiffness'), right)),
                            NumpyMatrixOperator(tip), NumpyMatrixOperator(tip.T))


def unsymmetric(seed=0, order=12, sampling_time=0):
    """A stable model that is not dissipative, with the parameter in all its matrices."""
    rng = np.random.default_rng(seed)
    rates = np.geomspace(0.3, 30, order)
    poles = np.exp(-rates * sampling_time) if sampling_time else -rates
    T = np.eye(order) + 0.7 * rng.normal(size=(order, order)) / np.sqrt(order)
    A, change = (T @ X @ np.linalg.inv(T) for X in (np.diag(poles), np.diag(-0.3 * np.abs(poles) * rng.random(order))))
    p = Parameter('p')
    B, C, D = (affine((1., rng.normal(size=shape)), (p, rng.normal(size=shape) / 5))
               for shape in ((order, 2), (1, order), (1, 2)))
    return LTIModel(affine((1., A), (p, change)), B, C, D, sampling_time=sampling_time)
