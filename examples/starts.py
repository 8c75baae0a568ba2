"""Does the start matter? These are the starts that the papers use, beside our default."""

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example
from pymor.reductors.h2 import IRKAReductor
from pymor.reductors.mt import MTReductor

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, window, order = penzl_example(), 2, 10
starts = {
    'balanced truncation': order,
    'random points': 10**np.random.default_rng(0).uniform(0, 3, order),
    "pyMOR's IRKA": IRKAReductor(fom).reduce(order),
    'dominant poles': MTReductor(fom).reduce(order, decomposition='eig'),
}
for name, start in starts.items():
    reductor = tl.TLIRKAReductor(fom, window)
    error = tl.h2_error(fom, reductor.reduce(start), window, relative=True)
    print(f'{name:20} {len(reductor.conv_crit):3} iterations, relative error {error:.4e}')
