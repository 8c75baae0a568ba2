import numpy as np
import pytest

import pymor_tl as tl
from reference import WINDOWS, assert_close, lti, quadrature_error, random_matrices, suited, unconverged_allowed


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@pytest.mark.parametrize('version', ['V', 'W'])
def test_pseudo_optimality(build, window, version):
    fom, sigma = build(*random_matrices(1, p=3, mass=True)), np.array([-0.5, 2 + 3j, 7, 2 - 3j])
    reductor = suited(tl.TLPORKReductor, window)(fom, window)
    rom = reductor.reduce(sigma, version=version)
    report = tl.optimality(fom, rom, window)
    met = [report.gramian_c, *report.right] if version == 'V' else [report.gramian_b, *report.left]
    assert max(met) < 1e-8
    assert_close(np.poly(rom.poles()), np.poly(-sigma), 1e-13)
    assert tl.h2_error(fom, rom, window)**2 == pytest.approx(
        tl.h2_norm(fom, window)**2 - tl.h2_norm(rom, window)**2, rel=1e-4)
    if version == 'V':
        assert_close(fom.C.apply(reductor.V).to_numpy(), rom.C.matrix, 1e-9)


def test_repeated_poles_are_kept_and_the_start_is_improved():
    fom, start = lti(*random_matrices(2)), lti(np.eye(3, k=1) - 2 * np.eye(3), np.eye(3, 2, -1), np.eye(2, 3))
    rom = tl.TLPORKReductor(fom, 1).reduce(start)
    assert_close(np.poly(rom.A.matrix), np.poly([-2, -2, -2]), 1e-13)
    assert tl.optimality(fom, rom, 1).gramian_c < 1e-12
    assert tl.h2_error(fom, rom, 1) < tl.h2_error(fom, start, 1)


@pytest.mark.parametrize('cls', [tl.TLPORKReductor, tl.TLIRKAReductor])
def test_the_order_of_the_points_does_not_matter(cls):
    fom, sigma = lti(*random_matrices(3)), np.array([12, 0.8 - 1.3j, 0.8 + 1.3j, 2.4])
    options = {'maxit': 1} if cls is tl.TLIRKAReductor else {}
    with unconverged_allowed():
        first, *others = (cls(fom, 1).reduce(sigma[order], **options)
                          for order in ([0, 1, 2, 3], [0, 3, 1, 2], [2, 3, 0, 1]))
    assert max(quadrature_error(first, other, tl.TimeInterval(1)) for other in others) < 1e-10


@pytest.mark.parametrize('version', ['V', 'W'])
@pytest.mark.parametrize('seed', range(3, 7))
def test_poles_alone_get_better_directions_than_random_ones(seed, version):
    fom, window = lti(*random_matrices(seed)), tl.TimeInterval(1)
    sigma = -tl.TLBTReductor(fom, window).reduce(4).poles()
    reductor = tl.TLPORKReductor(fom, window)
    rng = np.random.default_rng(seed)
    errors = [quadrature_error(fom, reductor.reduce(start, version=version), window)
              for start in (sigma, *({'sigma': sigma, 'b': b, 'c': c} for b, c in rng.normal(size=(5, 2, 4, 2))))]
    assert errors[0] < np.median(errors[1:]) / 2
