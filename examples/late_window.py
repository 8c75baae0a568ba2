"""What if only the times from 1 to 2 matter? Then the fast modes are gone, and few states do."""

from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, late = penzl_example(), tl.TimeInterval(1, 2)
for window in (tl.TimeInterval(0, 2), late):
    rom = tl.FHIRKAReductor(fom, window).reduce(8)
    print(f'Reduced on {window}: relative error {tl.h2_error(fom, rom, late, relative=True):.1e} on [1, 2]')
