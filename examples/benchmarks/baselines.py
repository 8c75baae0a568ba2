"""The baseline that pyMOR has no reductor for."""

import numpy as np
from pymor.algorithms.pod import pod
from pymor.reductors.basic import LTIPGReductor

import pymor_tl as tl


def pod_model(fom, window, order):
    """Return the Galerkin projection onto the leading POD modes of the impulse response's states on the window."""
    # The Gramian factor stands for exact snapshots at all times.
    modes = pod(tl.gramian(fom, window, 'c_lr'), modes=order, rtol=np.finfo(float).eps, method='qr_svd')[0]
    return LTIPGReductor(fom, modes, modes).reduce()
