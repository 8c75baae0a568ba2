"""Scaling undoes units that are far apart."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from operators import prepared
from pymor_tl._pencils.scaling import first_order_scaling

pytestmark = pytest.mark.usefixtures('quiet')


def in_good_units(A, B, C, d):
    """Return the matrices after they have been spoilt by the scaling `d`, and mended."""
    A, B, C = A * d / d[:, None], B / d[:, None], C * d
    units = first_order_scaling(sps.csr_array(A), B, C, None, 1.)
    return units.operator(A), units.tests.transpose(B), units.states(C.T).T


@pytest.mark.slow
def test_slow_drift_along_a_chain_is_symmetrized():
    A = np.eye(400, k=1) - 2 * np.eye(400) + np.eye(400, k=-1)
    mended = in_good_units(A, np.ones((400, 1)), np.ones((1, 400)), np.geomspace(1, 1e12, 400))[0]
    assert mended == pytest.approx(A)


def test_one_way_couplings_are_balanced():
    A = np.roll(np.eye(6), 1, axis=0) - 2 * np.eye(6)
    assert np.abs(in_good_units(A, np.eye(6, 1), np.eye(1, 6, 3), 1e8**np.array([0, 1, -1, 1, 0, -1]))[0]).max() < 10


def test_uncoupled_parts_are_levelled():
    lags = np.eye(3, k=-1) - np.diag([1., 2, 3])
    B, C = np.tile(np.eye(3, 1), (2, 1)), np.tile(np.eye(1, 3, 2), 2)
    _, B, C = in_good_units(spla.block_diag(lags, 2 * lags), B, C, np.repeat([1e-20, 1e20], 3))
    assert np.linalg.norm(B) * np.linalg.norm(C) < 1e3


def test_couplings_through_algebraic_states_are_balanced():
    """Each state drives the next one in a ring, but only by way of an algebraic state."""
    identity, d = np.eye(20), 1e6**np.tile([0., 1], 10)
    A = np.block([[-2 * identity, np.roll(identity, 1, axis=0) / d[:, None]], [np.diag(d), -identity]])
    E = spla.block_diag(identity, 0 * identity)
    fom = LTIModel.from_matrices(sps.csc_array(A), np.eye(40, 1), np.eye(1, 40), E=sps.csc_array(E))
    pencil = prepared(fom, 1)[0]
    units = pencil.to_model(pencil.A.source.from_numpy(np.eye(40, 20))).to_numpy().diagonal()
    assert np.ptp(np.log10(np.abs(units * d))) < 2
