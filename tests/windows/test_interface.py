"""What every kind of window must keep to."""

import numpy as np
import pytest

from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import mode_scales
from pymor_tl._windows.public import as_window
from pymor_tl._windows.quadrature import bisect, gauss_rule
from pymor_tl._windows.system_norms import window_norm
from reference import WINDOWS, assert_close, lti, random_matrices, rule, states


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_coordinates_of_two_systems_give_their_cross_gramian(window):
    pair = [random_matrices(1), random_matrices(2, n=5, shift=1.)]
    nodes, weights = rule(window, panels=100)
    X, Y = (states(lti(*matrices), window, nodes) for matrices in pair)
    cross_gramian = np.einsum('k,kim,kjm->ij', weights, X, Y.conj()).real
    systems = [System.of(*matrices) for matrices in pair]
    first, second = as_window(window).coordinates(systems)
    assert_close(first.states @ second.states.T, cross_gramian, 1e-11)

    outputs, states_as_outputs = as_window(window).compressed_outputs([systems[0], systems[1].with_(C=np.eye(5))])
    assert_close(outputs @ states_as_outputs.T, systems[0].C @ cross_gramian, 1e-11)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
def test_samples_of_the_modes_add_up_to_those_of_the_response_and_to_its_norm(window):
    window, system = as_window(window), System.of(*random_matrices(1, m=1, p=1, shift=1.))
    modes = Modes.of(system)
    panels = bisect(window.first_panels(system), lambda panels: window.too_wide(panels, modes.poles, 1e-12))
    samples = window.response_on(system, panels).ravel()
    residues = (modes.b * modes.c)[:, 0] * (1 + modes.paired) * mode_scales(window, modes.poles)
    assert_close((window.modes_at(gauss_rule(panels), modes.poles, 0)[0] @ residues).real, samples, 1e-10)
    assert np.linalg.norm(samples) == pytest.approx(window_norm(window, system), rel=1e-11)
