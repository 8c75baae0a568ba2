"""How do I reduce a parametric PDE from pyMOR's discretizers, and get the state back?"""

from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_1d_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, mu = heat_equation_1d_example(diameter=1 / 2000).to_lti(), 0.5

reductor = tl.TLIRKAReductor(fom, fom.T, mu=mu)
rom = reductor.reduce(8)
print(f'Relative error of the impulse response: {tl.h2_error(fom, rom, fom.T, relative=True, mu=mu):.1e}')

# The reduced model has the time stepper of the full one, and no parameters.
states = fom.solve(mu=mu, input='sin(5 * t[0])')
reconstructed = reductor.reconstruct(rom.solve(input='sin(5 * t[0])'))
print(f'Relative error of the state: {(states - reconstructed).norm().max() / states.norm().max():.1e}')
