"""How large can the output error become, and what happens past the window?"""

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, window = penzl_example(), tl.TimeInterval(0.1)

for name, goal in ('the window alone', window), ('1% outside', window.weighted(outside=0.01)):
    reductor = tl.FHIRKAReductor(fom, goal)
    rom = reductor.reduce(10)
    worst = tl.error_gain(fom, rom, window, input='peak', output='peak')
    later = tl.output_error(fom, rom, np.linspace(0, 1, 200), lambda t: np.sin(100 * t))
    print(f'{name}: inputs up to 1 give errors up to {worst:.1e} on the window, and a sine gives '
          f'{np.abs(later).max():.1e} up to the time 1')

small = tl.FHIRKAReductor(fom, window).reduce_to_output_error(0.01, amplitude=1)
print(f'For errors up to 0.01, {small.order} states are enough: A has the shape {tl.state_space(small).A.shape}.')
print(f'The states of the larger model are off by {reductor.state_error():.0%}.')

# A simulation may also start from a state of the full model.
state = reductor.project(fom.solution_space.ones())
print('The outputs at that state:', fom.C.apply(fom.solution_space.ones()).to_numpy(), rom.C.apply(state).to_numpy())
