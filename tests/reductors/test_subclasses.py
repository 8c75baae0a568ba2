"""Subclasses that override pyMOR's methods, against pyMOR's own truncation with the same Gramians."""

import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor, GenericBTReductor
from pymor.reductors.h2 import GenericIRKAReductor

import pymor_tl as tl
from descriptors import index_one
from own_methods import ApproximateTruncation, StableTruncation, TwoSidedIteration
from reference import heat_matrices, lti, quadrature_error, random_matrices, suited
from sampled import discrete, random_discrete

FOM = lti(*random_matrices(1, mass=True))
WINDOWS = [tl.TimeInterval(1), tl.FrequencyBand(0, 2)]


def with_ordinary_gramians(base):
    class Ordinary(base):
        def _gramians(self):
            return self.fom.gramian('c_lr'), self.fom.gramian('o_lr')
    return Ordinary


class Unchanged(tl.TLBTReductor):
    def _gramians(self):
        return super()._gramians()


@pytest.mark.parametrize('window', WINDOWS, ids=repr)
@pytest.mark.parametrize('projection', ['sr', 'bfsr'])
def test_an_override_of_the_gramians_decides_the_result(window, projection):
    base = suited(tl.TLBTReductor, window)
    plain = base(FOM, window).reduce(3)
    reductor = with_ordinary_gramians(base)(FOM, window)
    rom = reductor.reduce(3, projection=projection)
    assert quadrature_error(BTReductor(FOM).reduce(3), rom, window) < 1e-9 < quadrature_error(plain, rom, window)
    assert FOM.C.apply(reductor.V).to_numpy() == pytest.approx(rom.C.matrix)
    errors = [quadrature_error(FOM, BTReductor(FOM).reduce(r), window) for r in (1, 2, 3)]
    assert reductor.error_bounds()[:3] == pytest.approx(errors, rel=1e-6)
    assert reductor.reduce(tol=1.001 * min(errors)).order == 1 + np.argmin(errors)
    assert quadrature_error(base(FOM, window).reduce(3), plain, window) == 0


def test_an_override_of_the_svd_decides_the_result():
    class WithoutTheSecond(tl.TLBTReductor):
        def _hankel_svd(self):
            U, values, Vh = super()._hankel_svd()
            return np.delete(U, 1, axis=1), np.delete(values, 1), np.delete(Vh, 1, axis=0)

    plain = tl.TLBTReductor(FOM, 1)
    assert plain._hankel_svd()[1][:5] == pytest.approx(tl.hsv(FOM, 1)[:5])
    A, B, C, *_ = plain.reduce(3, projection='sr').to_matrices()
    expected = lti(A[::2, ::2], B[::2], C[:, ::2])
    assert quadrature_error(expected, WithoutTheSecond(FOM, 1).reduce(2), tl.TimeInterval(1)) < 1e-9


@pytest.mark.parametrize(('fom', 'window'), [
    (lambda build: build(*random_matrices(2, mass=True)), tl.TimeInterval(1).weighted(inputs=[1, 5], outputs=[2, 1])),
    (lambda build: discrete(*random_discrete(1)), tl.TimeInterval(20)),
    (lambda build: index_one(*random_matrices(1), np.diag([1.] * 10 + [0, 0])).model(), tl.TimeInterval(0.1))],
    ids=['weights', 'discrete', 'descriptor'])
def test_the_inherited_gramians_give_the_plain_truncation(build, fom, window):
    fom = fom(build)
    rom = tl.TLBTReductor(fom, window).reduce(3)
    assert tl.h2_error(rom, Unchanged(fom, window).reduce(3), window) < 0.01 * tl.h2_error(fom, rom, window)


def test_the_inherited_gramians_cover_an_initial_state():
    fom = FOM.with_(T=1, time_stepper=ImplicitMidpointTimeStepper(20), initial_data=FOM.solution_space.ones())
    plain, own = (cls(fom, 1).reduce(4).output(input=[1, -1]) for cls in (tl.TLBTReductor, Unchanged))
    assert own == pytest.approx(plain, abs=1e-8)


def test_an_override_of_the_bounds_chooses_the_order():
    class Pessimist(tl.TLBTReductor):
        def error_bounds(self):
            return 0.5**np.arange(11)

    assert Pessimist(FOM, 1).reduce(tol=0.3).order == 3


@pytest.mark.parametrize('option', ['match_dc', 'keep_unstable'])
def test_options_that_need_other_gramians_are_refused(option):
    with pytest.raises(NotImplementedError, match=f'{option}=True does not work with an override'):
        Unchanged(FOM, 1).reduce(3, **{option: True})


def test_wrong_results_of_an_override_are_named():
    reductor = tl.TLBTReductor(FOM, 1)
    svd = reductor._hankel_svd()
    reductor._hankel_svd = lambda: (svd[0][:2], *svd[1:])
    with pytest.raises(ValueError, match='_hankel_svd must return U'):
        reductor.reduce(2)
    reductor._gramians = lambda: (np.eye(12), np.eye(12))
    with pytest.raises(TypeError, match='_gramians must return two VectorArrays'):
        reductor.reduce(2)


@pytest.mark.parametrize('base', [tl.TLIRKAReductor, tl.FHIRKAReductor, tl.FLPORKReductor])
def test_overrides_that_would_be_ignored_are_refused_by_name(base):
    names = [name for name, value in vars(GenericIRKAReductor).items()
             if callable(value) and name not in ('__init__', 'reduce', 'reconstruct')]
    assert '_rom_to_sigma_b_c' in names
    for name in names:
        with pytest.raises(TypeError, match=f'Own overrides {name},'):
            type(base)('Own', (type('Mixin', (), {name: lambda self: None}), base), {})


def test_every_method_of_the_truncation_may_be_overridden():
    methods = {name: lambda self: None for name, value in vars(GenericBTReductor).items()
               if callable(value) and not name.endswith('__auto_init')}
    assert issubclass(type(tl.FLBTReductor)('Own', (tl.FLBTReductor,), methods), GenericBTReductor)


def test_the_methods_of_the_example():
    fom = LTIModel.from_matrices(*heat_matrices(30))
    window = tl.TimeInterval(0.01)
    ours = tl.TLTSIAReductor(fom, window).reduce(3, tol=1e-10)
    assert quadrature_error(ours, TwoSidedIteration(fom, window).reduce(3, 60), window) < 1e-6 * tl.h2_norm(fom, window)
    error = tl.h2_error(fom, tl.TLBTReductor(fom, window).reduce(3), window)
    assert tl.h2_error(fom, ApproximateTruncation(fom, window).reduce(3), window) == pytest.approx(error, rel=0.01)
    assert all(StableTruncation(fom, window).reduce(r).poles().real.max() < 0 for r in (2, 3, 4))


def test_factors_that_differ_from_call_to_call_give_the_same_truncation():
    rng = np.random.default_rng(0)

    class Rotated(tl.FLBTReductor):
        def _gramians(self):
            return [Z.lincomb(np.linalg.qr(rng.normal(size=(len(Z), len(Z))))[0]) for Z in super()._gramians()]

    band = tl.FrequencyBand(1, 2)
    unstable = next(r for r in range(1, 9) if Rotated(FOM, band).reduce(r, stable=False).poles().real.max() > 0)
    expected = tl.FLBTReductor(FOM, band).reduce(unstable, stable=False)
    assert quadrature_error(expected, Rotated(FOM, band).reduce(unstable, stable=False), band) < 1e-8
    with pytest.warns(tl.AccuracyWarning, match='was stabilized'):
        assert Rotated(FOM, band).reduce(unstable).poles().real.max() < 0
