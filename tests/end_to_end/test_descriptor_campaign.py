"""Random pencils of index 1 to 3, from a known Weierstrass form. PYMOR_TL_CAMPAIGN=1000 runs that many."""

import os

import numpy as np
import pytest
import scipy.linalg as spla

import pymor_tl as tl
from descriptors import random_descriptor
from exact import Response
from reference import (
    BAND_REDUCTORS,
    TIME_REDUCTORS,
    assert_close,
    embedded,
    fitted_rule,
    lti,
    rule_norm,
    with_stated_accuracy,
)

# The pencil is rounded after it is mixed, which moves it from its reference by up to this share.
FLOOR = 1e-9
# A pencil whose exact Galerkin projection overflows, although the model does not.
HARD_SEEDS = [102]


def proper_part(rom, order):
    A, B, C, _, E = rom.to_matrices('dense')
    return lti(A[:order, :order], B[:order], C[:, :order], None, None if E is None else E[:order, :order])


@pytest.mark.parametrize('seed', sorted({*range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '12'))), *HARD_SEEDS}))
def test_random_pencil(limited, seed):
    rng = np.random.default_rng(seed)
    case, path = random_descriptor(rng), rng.choice(['dense', 'dense', 'forced', 'embedded'])
    A, B, C, E = case.matrices
    fom = embedded(A, B, C, None, E, rate=case.rate) if path == 'embedded' else case.model()
    interval = tl.TimeInterval(rng.choice([0, 0.3]) / case.rate, rng.uniform(1, 3) / case.rate)
    band = tl.FrequencyBand(rng.choice([0, 1]) * case.rate, rng.uniform(3, 20) * case.rate)
    order, method, stated = min(1 + seed % 5, case.proper.order - 1), seed // 5 % 6, []
    exact = Response.of(case.proper)
    for window, reductors in (interval, TIME_REDUCTORS), (band, BAND_REDUCTORS):
        with limited(dense_order=0 if path == 'forced' else 400):
            size, accuracy = with_stated_accuracy(tl.h2_norm, fom, window)
            rom = with_stated_accuracy(reductors[0](fom, window).reduce, order)[0]
            if method:
                rom = with_stated_accuracy(reductors[method](fom, window).reduce, rom)[0]
            error, error_accuracy = with_stated_accuracy(tl.h2_error, fom, rom, window)
        stated += [accuracy, error_accuracy]
        kept = np.count_nonzero(np.isfinite(spla.eigvals(*rom.to_matrices('dense')[::4])))
        assert kept <= order
        reduced = proper_part(rom, kept)
        if window is interval:
            expected_size = exact.norm(window)
        else:
            nodes, weights = fitted_rule(window, case.proper.poles())
            expected_size = rule_norm(case.response(1j * nodes), weights)
        assert size == pytest.approx(expected_size, rel=1e-7 + accuracy, abs=0)
        expected = (exact - Response.of(reduced)).norm(window)
        assert error == pytest.approx(expected, rel=0.02, abs=max(FLOOR, error_accuracy) * size)
        # Far out, the polynomial part is all that is left.
        s = 1e3j * case.rate
        assert_close(rom.transfer_function.eval_tf(s) - reduced.transfer_function.eval_tf(s),
                     sum(P * s**k for k, P in enumerate(case.polynomial)), 1e-8)
    if any(stated):
        print(f'Seed {seed} warned of a relative accuracy of {max(stated):.0e}.')
