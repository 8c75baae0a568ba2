"""The distance from samples must see what a reduced system does between the nodes that suit the full one."""

import numpy as np
import pytest

from pymor_tl._algorithms.optimization.objective import objective_on
from pymor_tl._dense.system import System
from pymor_tl._windows.band import BandWindow
from pymor_tl._windows.interval import ContinuousImpulseWindow

LAG = System.of(-np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)))


def distance_of_further_mode(window, A, residue):
    mode = System.of(np.array(A), np.eye(len(A), 1), residue * np.eye(1, len(A)))
    objective = objective_on(window, LAG, 1e-4)
    assert objective.is_quick
    return objective.distance(LAG.parallel_with(mode))


@pytest.mark.parametrize('damping', [1e-4, 1e-9])
def test_a_sharp_resonance_on_a_band(quiet, damping):
    distance = distance_of_further_mode(BandWindow(1, 5), [[-damping, 3], [-3, -damping]], 1e-9)
    assert distance == pytest.approx(1e-9 / np.sqrt(4 * damping), rel=1e-3)


def test_an_undamped_pole_on_a_band(quiet):
    assert distance_of_further_mode(BandWindow(1, 5), [[0., 3], [-3, 0]], 1e-9) == np.inf


@pytest.mark.parametrize('pole', [-1e7, 300])
def test_a_mode_that_shows_only_at_one_end_of_an_interval(quiet, pole):
    residue = 1e-3 / np.exp(max(pole, 0))
    distance = distance_of_further_mode(ContinuousImpulseWindow(0, 1), [[pole]], residue)
    assert distance == pytest.approx(1e-3 / np.sqrt(2 * abs(pole)), rel=1e-6)


@pytest.mark.parametrize('frequency', [2e2, 2e6])
def test_a_fast_oscillation_on_an_interval(quiet, frequency):
    distance = distance_of_further_mode(ContinuousImpulseWindow(0, 1), [[0, frequency], [-frequency, 0]], 1e-6)
    assert distance == pytest.approx(1e-6 * np.sqrt(0.5 + np.sin(2 * frequency) / (4 * frequency)), rel=1e-6)
