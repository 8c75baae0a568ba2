"""A surrogate is as accurate as its result needs, stops at its rounding, and is built once."""

import logging
import re

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel

import pymor_tl as tl
from models import chain, frequency_response, graded_rule, load, viscous_concrete
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._model_kinds import checked_sources
from pymor_tl._surrogates.projection.convergence import KrylovIteration

BAND = tl.FrequencyBand(0.1, 0.9)


@pytest.fixture
def log(monkeypatch):
    """The messages that the package logs."""
    messages = []
    monkeypatch.setattr(logging.Logger, 'isEnabledFor', lambda logger, level: logger.name.startswith('pymor_tl'))
    monkeypatch.setattr(logging.Logger, 'handle', lambda _, record: messages.append(record.getMessage()))
    return messages


@pytest.fixture
def sizes(monkeypatch):
    """The size of each Krylov basis of which a surrogate is made."""
    sizes = []
    whole = KrylovIteration._whole

    def counted(iteration, index):
        if (entry := (id(iteration), len(iteration.basis))) not in seen:
            seen.add(entry)
            sizes.append(entry[1])
        return whole(iteration, index)

    seen = set()
    monkeypatch.setattr(KrylovIteration, '_whole', counted)
    return sizes


def quadrature_norm(fom, band, panels):
    nodes, weights = graded_rule(band.low, band.high, panels, 0)
    return np.sqrt(np.sum(weights[:, None, None] * np.abs(frequency_response(fom, nodes))**2) / np.pi)


@pytest.mark.slow
def test_large_error_takes_a_rough_surrogate_and_says_so(log, sizes):
    fom = chain(1500, 0.02)
    reductor = tl.FLOptimalReductor(fom, BAND)
    rom = reductor.reduce(2)
    [accuracy] = map(float, re.findall(r'surrogate that is good to (\S+)', '\n'.join(log)))
    assert reductor.converged
    assert 1e-6 < accuracy < 0.01 * tl.h2_error(fom, rom, BAND, relative=True)

    # A norm goes on from there, and shows that the defects are as good as was stated.
    built = list(sizes)
    assert tl.optimality(fom, rom, BAND).worst < 10 * accuracy
    assert len(sizes) > len(built)
    assert np.all(np.diff(sizes) > 0)


@pytest.mark.slow
def test_tight_tolerance_holds_for_the_full_model():
    fom = chain(1500, 0.06)
    assert tl.optimality(fom, tl.FLOptimalReductor(fom, BAND).reduce(2, tol=1e-7), BAND).worst < 1e-7


def partly_massless(dampers, ports):
    """A chain in which every other node has no mass. The first few of these have a damper of their own."""
    n = 800
    K = sps.diags([-1., 2., -1.], [-1, 0, 1], (n, n), format='csc')
    own = (np.arange(n) % 2) * (np.arange(n) < 2 * dampers) * 0.3
    B = np.eye(n)[:, :2 * ports:2]
    return SecondOrderModel.from_matrices(sps.diags(1. - np.arange(n) % 2, format='csc'), K + sps.diags(own), K, B, B.T)


@pytest.mark.parametrize(('dampers', 'ports'), [(3, 6), (400, 2)], ids=['basis-holds-massless-modes', 'all-damped'])
def test_damped_massless_unknowns_keep_the_quick_route(sizes, dampers, ports):
    fom = partly_massless(dampers, ports)
    assert tl.h2_norm(fom, BAND) == pytest.approx(quadrature_norm(fom, BAND, 40), rel=1e-8)
    assert np.all(np.diff(sizes) > 0)


@pytest.mark.slow
@pytest.mark.parametrize(('window', 'norm'), [(tl.FrequencyBand(1e3, 1e4), 11.187549), (0.01, 21.307068)],
                         ids=['band', 'time'])
def test_norm_stops_at_the_rounding_of_the_piston(data, sizes, window, norm):
    """Plain solves leave a floor near 1e-7. The processor's rounding decides whether refined ones have to follow."""
    assert tl.h2_norm(load(data, 'piston'), window) == pytest.approx(norm, rel=1e-7)
    assert max(sizes) < 600  # The size limit is 1500.


@pytest.mark.parametrize('name', ['shaft', 'concrete'])
def test_norm_of_a_structure_needs_no_dense_form(data, quiet, name):
    fom, band = {'shaft': lambda: (load(data, name), tl.FrequencyBand(200, 6000)),
                 'concrete': lambda: (viscous_concrete(data, 8), tl.FrequencyBand(20, 200))}[name]()
    surrogate = checked_sources(band, None, fom=fom)[0].accurate()
    assert surrogate.system.order < 400
    assert name == 'shaft' or isinstance(surrogate.system, ModalSystem)
