"""Can I design a controller on a reduced model? Check its loop on the full one. Needs the extra control."""

import warnings

import control
import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor, LQGBTReductor
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl

STEPS = 20  # The inputs are held over this many equal parts of the horizon.
EFFORT = 1e-3  # The cost of the input, relative to that of the largest output that it can cause.


def sampled(model, horizon):
    """Return a model as a system of python-control, with inputs that are held over each step."""
    A, B, C, D, E = model.to_matrices('dense')
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return control.c2d(control.ss(A, B, C, 0 if D is None else D), horizon / STEPS)


def predictions(system):
    """Return the matrices that take the state and the inputs to the outputs after each step."""
    rows = [system.C]
    for _ in range(STEPS):
        rows.append(rows[-1] @ system.A)
    zero = np.zeros_like(system.D)
    forced = np.block([[rows[k - j] @ system.B if j <= k else zero for j in range(STEPS)] for k in range(STEPS)])
    return np.vstack(rows[1:]), forced


def planner(forced, effort):
    """Return the matrix that takes the wanted change of the outputs to the inputs with the least cost."""
    return np.linalg.solve(forced.T @ forced + effort * np.eye(forced.shape[1]), forced.T)


def effort_for(plant, relative=EFFORT):
    return relative * np.linalg.norm(predictions(plant)[1], 2)**2


def excess_cost(plant, model):
    """Plan one horizon on the model, and return the relative excess of its cost on the plant over the least one."""
    forced = predictions(plant)[1]
    effort = effort_for(plant)
    reference = np.repeat(np.sin(np.linspace(0, np.pi / 2, STEPS))**2, plant.noutputs)
    inputs = [planner(predictions(system)[1], effort) @ reference for system in (model, plant)]
    planned, least = (np.sum((forced @ u - reference)**2) + effort * np.sum(u**2) for u in inputs)
    return planned / least - 1


def spectral_radius(plant, model, relative_effort=EFFORT):
    """Close the loop around the plant with a predictive controller and a Kalman filter for the model."""
    free, forced = predictions(model)
    effort = effort_for(plant, relative_effort)
    feedback = planner(forced, effort)[:model.ninputs] @ free  # Only the first input of each plan is applied.
    gain = control.dlqe(model.A, model.B, model.C, np.eye(model.ninputs), effort * np.eye(model.noutputs))[0]
    controller = control.ss(model.A - model.B @ feedback - gain @ model.C, gain, feedback, 0, model.dt)
    return np.abs(control.feedback(plant, controller).poles()).max()


def reductions(fom, horizon, order):
    """Return a function for each way to reduce the model."""
    def optimum(outside=0, stable=False):
        window = tl.TimeInterval(horizon).weighted(outside=outside)
        return lambda: tl.FHIRKAReductor(fom, window).reduce(order, stable=stable)

    return {'FHIRKA': optimum(), 'stable=True': optimum(stable=True), 'outside=0.01': optimum(0.01),
            'outside=0.1': optimum(0.1), 'outside=1': optimum(1),
            'TLBT': lambda: tl.TLBTReductor(fom, horizon).reduce(order), 'BT': lambda: BTReductor(fom).reduce(order),
            'IRKA': lambda: IRKAReductor(fom).reduce(order), 'LQGBT': lambda: LQGBTReductor(fom).reduce(order)}


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR', 'pymor_tl': 'ERROR'})
    warnings.simplefilter('ignore', DeprecationWarning)
    # A chain of 30 masses is pushed at one end, and its third mass is to follow a reference for 10 seconds.
    K = sps.diags([-1., 2., -1.], [-1, 0, 1], (30, 30)).toarray()
    A = np.block([[0 * K, np.eye(30)], [-K, -0.02 * np.eye(30) - 0.05 * K]])
    fom = LTIModel.from_matrices(A, np.eye(60, 1, k=-30), np.eye(1, 60, k=2))
    plant = sampled(fom, 10)
    for name, reduce in reductions(fom, 10, 6).items():
        model = sampled(reduce(), 10)
        radius = spectral_radius(plant, model)
        print(f'{name:13} excess cost over one horizon {excess_cost(plant, model):8.1e}; '
              f'spectral radius of the loop {radius:.4f}, {"stable" if radius < 1 else "UNSTABLE"}')
