import numpy as np
import pytest

from pymor_tl._dense.malmquist import MalmquistBasis
from pymor_tl._dense.time_domain import CONTINUOUS, DISCRETE
from reference import assert_close

POLES = np.array([-0.3, -0.1 + 0.4j, -0.7, -0.5 + 0.1j])


@pytest.mark.parametrize('time_domain', [CONTINUOUS, DISCRETE])
def test_the_coordinates_have_the_inner_products_of_the_modes(time_domain):
    values, slopes = MalmquistBasis(POLES, 1, time_domain).modes(1)
    left = POLES.conj()[:, None]
    cauchy = -1 / (left + POLES + time_domain.step * left * POLES)
    assert_close(values.conj().T @ values, cauchy, 1e-13)
    assert_close(values.conj().T @ slopes, (1 + time_domain.step * left) * cauchy**2, 1e-13)


def test_nearly_dependent_modes_keep_their_difference():
    """The difference of `exp(-t)` and `exp(-(1 + δ) t)` has the norm `δ / 2` to first order."""
    [values] = MalmquistBasis(np.array([-1, -1 - 2.**-30]), 0, CONTINUOUS).modes(0)
    assert np.linalg.norm(values[:, 0] - values[:, 1]) == pytest.approx(2.**-31, rel=1e-6)
