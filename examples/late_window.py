"""What if only the times from 1 to 2 matter? Then few states do, but the window must fit the input."""

from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom = penzl_example().with_(T=2, time_stepper=ImplicitMidpointTimeStepper(2000))
after_impulse, after_step = tl.TimeInterval(1, 2), tl.TimeInterval(1, 2, input='step')
print(f'The full model has the output {fom.output(input=[1])[0, -1]:.3f} at t = 2 after a step.')

# The fast modes are gone by t = 1 after an impulse. After a step, they hold most of the output.
for window in after_impulse, after_step:
    rom = tl.FHIRKAReductor(fom, window).reduce(8)
    print(f'Reduced on {window}: relative error {tl.h2_error(fom, rom, window, relative=True):.1e} there, and the '
          f'output {rom.output(input=[1])[0, -1]:.3f}')
