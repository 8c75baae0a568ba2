"""The baseline that pyMOR has no reductor for."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.pod import pod
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.basic import LTIPGReductor, SOLTIPGReductor
from scipy.sparse.linalg import eigsh, splu

import pymor_tl as tl


def pod_model(fom, window, order):
    """Return the Galerkin projection onto the leading POD modes of the impulse response's states on the window."""
    # The Gramian factor stands for exact snapshots at all times.
    modes = pod(tl.gramian(fom, window, 'c_lr'), modes=order, rtol=np.finfo(float).eps, method='qr_svd')[0]
    return LTIPGReductor(fom, modes, modes).reduce()


def galerkin_on_gramians(fom, window, values, order):
    """Project a parametric model on the POD modes of its windowed Gramians at some values, each with the trace 1."""
    is_second_order = isinstance(fom, SecondOrderModel)
    snapshots = fom.solution_space.empty()
    for mu in values:
        Z = tl.gramian(fom, window, 'c_lr', mu=mu)
        Z = Z.blocks[0] if is_second_order else Z
        snapshots.append(Z * (1 / np.linalg.norm(Z.norm())))
    V = pod(snapshots, modes=order)[0]
    return (SOLTIPGReductor if is_second_order else LTIPGReductor)(fom, V, V).reduce()


def _projected(fom, V):
    M, E, K, B, C = (operator.matrix for operator in (fom.M, fom.E, fom.K, fom.B, fom.Cp))
    V = spla.orth(V / np.linalg.norm(V, axis=0))
    return SecondOrderModel.from_matrices(V.T @ M @ V, V.T @ E @ V, V.T @ K @ V, V.T @ B, C @ V)


def _static_deflections(fom):
    return splu(sps.csc_array(fom.K.matrix)).solve(fom.B.matrix)


def modes_and_deflections(fom, size):
    """Project a structure onto its lowest modes and its static deflections under the loads."""
    modes = eigsh(fom.K.matrix, size - fom.dim_input, fom.M.matrix, sigma=0)[1]
    return _projected(fom, np.hstack([modes, _static_deflections(fom)]))


def craig_bampton(fom, size):
    """Project a structure onto its lowest modes with the ports held, and its static deflections."""
    free = spla.null_space(fom.B.matrix.T)
    _, modes = spla.eigh(*(free.T @ X.matrix @ free for X in (fom.K, fom.M)))
    return _projected(fom, np.hstack([free @ modes[:, :size - fom.dim_input], _static_deflections(fom)]))
