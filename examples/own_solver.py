"""How do I use an iterative solver? Give it to the model, as for pyMOR's reductors."""

from pymor.bindings.scipy import ScipyBicgStabSpILUSolver
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_non_parametric_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
direct = heat_equation_non_parametric_example(diameter=0.03).to_lti()
fom = direct.with_(shifted_system_solver=ScipyBicgStabSpILUSolver(tol=1e-12))
rom = tl.TLBTReductor(fom, 1).reduce(6)
print(f'Relative error {tl.h2_error(fom, rom, 1, relative=True):.3e}, '
      f'and by the direct solver {tl.h2_error(direct, rom, 1, relative=True):.3e}')
