"""The error of reconstructed states, against simulated ones."""

import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from scipy.integrate import trapezoid

import pymor_tl as tl
from models import damped_chain
from reference import heat_matrices, lti, random_matrices, rule, states


def simulated_error(fom, rom, reductor, end, mu=None):
    """Return the relative error of the states, or of the displacements, after a step."""
    full, reduced = (getattr(model, 'to_lti', lambda model=model: model)()
                     .with_(T=end, time_stepper=ImplicitMidpointTimeStepper(1500)).solve(input=[1.], mu=mu)
                     for model in (fom, rom))
    full = full.blocks[0] if hasattr(full, 'blocks') else full
    return np.sqrt(trapezoid((full - reductor.reconstruct(reduced)).norm2()) / trapezoid(full.norm2()))


@pytest.mark.parametrize(('cls', 'model', 'end'), [
    (tl.TLBTReductor, lambda: LTIModel.from_matrices(*heat_matrices(500, 1, 1)), 0.3),
    (tl.FHIRKAReductor, lambda: LTIModel.from_matrices(*heat_matrices(500, 1, 1)), 0.3),
    (tl.TLBTReductor, lambda: damped_chain(10), 5), (tl.SecondOrderReductor, lambda: damped_chain(10), 5)])
def test_steps(cls, model, end):
    fom = model()
    reductor = cls(fom, tl.TimeInterval(end, input='step'))
    with pytest.raises(ValueError, match='Call reduce first'):
        reductor.state_error()
    rom = reductor.reduce(3)
    assert reductor.state_error() == pytest.approx(simulated_error(fom, rom, reductor, end), rel=0.02)


@pytest.mark.parametrize(('cls', 'window'), [(tl.TLBTReductor, tl.TimeInterval(1)),
                                             (tl.FLBTReductor, tl.FrequencyBand(3))])
def test_impulses_and_bands(cls, window):
    fom = lti(*random_matrices(1, mass=True))
    reductor = cls(fom, window)
    rom = reductor.reduce(4, stable=False)
    nodes, weights = rule(window)
    full, reduced = (states(model, window, nodes) for model in (fom, rom))
    squares = [weights @ np.sum(abs(X)**2, axis=(1, 2)) for X in (full - reductor.V.to_numpy() @ reduced, full)]
    assert reductor.state_error() == pytest.approx(np.sqrt(squares[0] / squares[1]), rel=1e-6)


def test_a_parameter_value():
    fom = heat_equation_1d_example(0.05)
    reductor = tl.ParametricReductor(fom, tl.TimeInterval(1, input='step'), [1.2, 1.3, 1.4])
    rom = reductor.reduce(2)
    assert reductor.state_error(1.3) == pytest.approx(simulated_error(fom, rom, reductor, 1, 1.3), rel=0.02)
