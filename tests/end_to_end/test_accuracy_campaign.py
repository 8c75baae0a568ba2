"""Ill-conditioned models against 400-bit arithmetic. PYMOR_TL_CAMPAIGN=1000 runs that many, and -rP shows who warned.

Every figure must be right to 2% or to the round-off floor, or come with a warning whose accuracy covers the difference.
"""

import os
import warnings

import numpy as np
import pytest
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from exact import Response, banded_response
from families import FAMILIES, first_order, random_fine_beam
from reference import BAND_REDUCTORS, TIME_REDUCTORS, embedded, lti, with_stated_accuracy

FLOOR = 1e-12
# A filter whose rounding hides from the shifts, slow poles that only an inverted projection holds, a filter drowned by
# the rest of its model, and an elliptic filter that needs a modal form.
HARD_SEEDS = [12, 132, 171, 852]


def random_case(seed):
    """Return a model, its exact response, two windows, and the order up to which models are to count as dense."""
    rng = np.random.default_rng(seed)
    family, path = seed % (len(FAMILIES) + 1), rng.choice(['dense', 'dense', 'forced', 'embedded'])
    if family == len(FAMILIES):
        matrices, *windows = random_fine_beam(rng)
        return LTIModel.from_matrices(*first_order(*matrices)), banded_response(*matrices), windows, 200
    A, B, C, E, *windows = FAMILIES[family](rng)
    fom = embedded(A, B, C, None, E, rate=1 / windows[0].end) if path == 'embedded' else lti(A, B, C, None, E)
    return fom, Response.of(lti(A, B, C, None, E)), windows, 0 if path == 'forced' else 400


@pytest.mark.parametrize('seed', sorted({*range(int(os.environ.get('PYMOR_TL_CAMPAIGN', '12'))), *HARD_SEEDS}))
@pytest.mark.slow
def test_ill_conditioned_model(limited, seed):
    fom, exact, windows, dense_order = random_case(seed)
    order, method, stated = 2 + seed % 7, seed // 6 % 5 + 1, []
    for window, reductors in zip(windows, (TIME_REDUCTORS, BAND_REDUCTORS), strict=True):
        with limited(dense_order=dense_order):
            size, accuracy = with_stated_accuracy(tl.h2_norm, fom, window)
            stated.append(accuracy)
            assert size == pytest.approx(exact.norm(window), rel=1e-7 + accuracy, abs=0)
            with warnings.catch_warnings():
                warnings.simplefilter('ignore', tl.AccuracyWarning)
                roms = [reductors[0](fom, window).reduce(min(order, fom.order))]
                roms.append(reductors[method](fom, window).reduce(roms[0], **({} if method == 4 else {'maxit': 10})))
                bounds = tl.h2_lower_bounds(fom, window)
        for rom in roms:
            with limited(dense_order=dense_order):
                error, accuracy = with_stated_accuracy(tl.h2_error, fom, rom, window)
            stated.append(accuracy)
            expected = (exact - Response.of(rom)).norm(window)
            assert error == pytest.approx(expected, rel=0.02, abs=max(FLOOR, accuracy) * size)
            assert bounds[rom.order] <= expected
    if any(stated):
        print(f'Seed {seed} warned of a relative accuracy of {max(stated):.0e}.')


@pytest.mark.parametrize('seed', [22, 124, 397])
def test_rounding_in_a_quick_projection_leads_to_a_careful_one(seed):
    """Twice the changes stall at the rounding of an ill-conditioned `E`. Once a careful route is only just better."""
    fom, exact, (window, _), _ = random_case(seed)
    rom = tl.TLBTReductor(fom, window).reduce(7)
    assert tl.h2_error(fom, rom, window) == pytest.approx((exact - Response.of(rom)).norm(window), rel=0.02)
    assert tl.h2_norm(fom, window) == pytest.approx(exact.norm(window), rel=1e-7)
