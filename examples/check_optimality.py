"""Is a reduced model optimal on my window? The defects vanish at an optimum."""

from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, window = penzl_example(), 0.1
for reductor in (IRKAReductor(fom), tl.TLIRKAReductor(fom, window), tl.FHIRKAReductor(fom, window)):
    print(f'\n{type(reductor).__name__}\n{tl.optimality(fom, reductor.reduce(10), window)}')
