"""The log of a long call, and a reductor after an interrupt."""

import logging
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import pymor_tl as tl
from reference import lti, random_matrices, response

BAND = tl.FrequencyBand(5)


def samples():
    A, B, _ = random_matrices(0, 8)
    omega = np.linspace(0, 5, 60)
    return tl.FrequencyData(omega, response(lti(A, B, B.T), BAND, omega))


@pytest.fixture
def log(monkeypatch, caplog):
    """The logger of the progress, on a clock by which each step takes a minute."""
    monkeypatch.setattr('pymor_tl._base.progress.time', SimpleNamespace(monotonic=count(step=60).__next__))
    logger = logging.getLogger('pymor_tl.progress')
    monkeypatch.setattr(logger, 'handlers', [caplog.handler])
    with caplog.at_level(logging.INFO, logger.name):
        yield logger


def test_each_stage_of_a_passive_fit_is_logged(log, caplog):
    reductor = tl.PassiveReductor(samples(), BAND)
    reductor.reduce(3)
    for stage in 'Vector fitting', 'Moving the poles at order 3', 'Riccati', 'with 3 structured states':
        assert stage in caplog.text
    assert f'the best relative error so far is {reductor.errors[-1]:.2e}' in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize('lines', [1, 10, 40, 70])
def test_an_interrupt_leaves_the_reductor_usable(log, lines):
    expected = tl.PassiveReductor(data := samples(), BAND).reduce(3)
    remaining = iter(range(lines))

    def interrupt(record):
        if next(remaining, None) is None:
            raise KeyboardInterrupt

    reductor = tl.PassiveReductor(samples(), BAND)
    log.addFilter(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            reductor.reduce(3)
    finally:
        log.removeFilter(interrupt)
    assert tl.h2_error(data, reductor.reduce(3), BAND) == pytest.approx(tl.h2_error(data, expected, BAND), rel=1e-6)
