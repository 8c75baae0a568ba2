"""How do I reduce a parametric PDE from pyMOR's discretizers, for all its parameter values?"""

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_1d_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom = heat_equation_1d_example(diameter=1 / 2000)

# The source is switched on at time 0 and stays on, so the window is one for steps.
window = tl.TimeInterval(fom.T, input='step')
reductor = tl.ParametricReductor(fom, window, fom.parameters.space(0.1, 10))
rom = reductor.reduce(3)
print(f'Relative error at fresh values: {reductor.rms_error:.1e}')
print(f'At worst: {reductor.worst_error:.1e}, for {reductor.worst_mu}')

# The reduced model is called as the full one is.
for mu in 0.2, 1, 5:
    output = fom.output(mu)
    print(f'mu = {mu}: the output is off by {np.abs(rom.output(mu) - output).max() / np.abs(output).max():.1e}')

# Its states are chosen for the output, so they give only a rough picture of the field.
states = fom.solve(1)
missed = states - reductor.reconstruct(rom.solve(1))
print(f'Relative error of the state: {missed.norm().max() / states.norm().max():.1e}')
