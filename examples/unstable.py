"""Can I reduce an unstable model? On a finite window, yes. pyMOR's BT cannot."""

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
rng = np.random.default_rng(0)
poles = [*-np.geomspace(0.1, 300, 400), 0.5, 1.5]
fom = LTIModel.from_matrices(sps.diags(poles), rng.normal(size=(402, 1)), rng.normal(size=(1, 402)))
print(tl.compare(fom, 1, orders=[6]))

rom = tl.FHIRKAReductor(fom, 1).reduce(6, keep_unstable=True)
print(f'With keep_unstable=True, the poles {np.sort(rom.poles().real)[-2:]} are exact, and the relative error is '
      f'{tl.h2_error(fom, rom, 1, relative=True):.1e}.')
