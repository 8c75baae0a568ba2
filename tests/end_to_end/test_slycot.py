"""pyMOR's H∞ norm, which needs slycot, takes our results and agrees with `peak_error`."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from reference import BAND_REDUCTORS, TIME_REDUCTORS, lti, random_matrices, unconverged_allowed

pytest.importorskip('slycot')


@pytest.mark.parametrize('cls', [*TIME_REDUCTORS, *BAND_REDUCTORS, tl.PassiveReductor, tl.SecondOrderReductor])
def test_hinf_norm_of_the_error(cls):
    A, B, _ = random_matrices(1)
    fom = lti(A, B, B.T)
    with unconverged_allowed():
        rom = cls(fom, tl.FrequencyBand(50) if cls in BAND_REDUCTORS else tl.TimeInterval(5)).reduce(3)
    assert rom.hinf_norm() == pytest.approx(fom.hinf_norm(), rel=0.2)
    assert (fom - rom).hinf_norm() == pytest.approx(tl.peak_error(fom, rom, tl.FrequencyBand(1e4)), rel=0.01)


def test_hinf_norm_in_discrete_time():
    A, B, C = random_matrices(2)
    fom = LTIModel.from_matrices(np.eye(12) + A / 20, B, C, sampling_time=0.05)
    rom = tl.FHIRKAReductor(fom, 100).reduce(4, stable=True)
    assert (fom - rom).hinf_norm() == pytest.approx(tl.peak_error(fom, rom, tl.FrequencyBand(np.pi)), rel=0.01)


def test_scattering_model_has_a_gain_of_at_most_one():
    fom = lti(*random_matrices(3))
    fom = fom.with_(C=fom.C * (0.999 / fom.hinf_norm()))
    assert tl.PassiveReductor(fom, tl.FrequencyBand(2), scattering=True).reduce(2).hinf_norm() <= 1 + 1e-9
