"""How do I reduce a mechanical model? Pass it as it is. The result is of first order."""

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
masses = 2000
M = sps.diags(np.linspace(1, 2, masses), format='csc')
K = sps.diags([-1., 2., -1.], [-1, 0, 1], (masses, masses), format='csc')
fom = SecondOrderModel.from_matrices(M, 0.02 * (M + K), K, np.eye(masses, 1), np.eye(1, masses, 10))

rom = tl.TLBTReductor(fom, 30).reduce(16)
error = tl.h2_error(fom, rom, 30, relative=True)
print(f'{fom.order} masses reduced to {rom.order} states: relative error {error:.1e}')
