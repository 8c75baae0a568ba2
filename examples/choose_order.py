"""Which order do I need for a relative error of 1e-4?"""

from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, window, rtol = penzl_example(), 0.1, 1e-4

bounds = tl.h2_lower_bounds(fom, window) / tl.h2_norm(fom, window)
print(f'No model with fewer than {(bounds > rtol).sum()} states can do it.')

rom = tl.FHIRKAReductor(fom, window).reduce_to_tolerance(rtol)
print(f'Order {rom.order} does, with {tl.h2_error(fom, rom, window, relative=True):.1e}.')
print(f'Balanced truncation needs {tl.TLBTReductor(fom, window).reduce_to_tolerance(rtol).order} states.')
