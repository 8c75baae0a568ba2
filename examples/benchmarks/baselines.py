"""The baseline that pyMOR has no reductor for."""

import numpy as np
from pymor.algorithms.pod import pod
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.basic import LTIPGReductor, SOLTIPGReductor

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
