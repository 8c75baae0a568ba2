"""Does a reduced model stay stable when I couple it to another?"""

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
fom, window = msd_example(100, 2), tl.TimeInterval(20)
roms = {'free': tl.FHIRKAReductor(fom, window).reduce(10),
        'passive': tl.PassiveReductor(fom, window, symmetric=True).reduce(10, match_dc=True)}

# The other system is a mass on a spring at each port. It takes the velocities, and gives back forces.
F, G = np.kron(np.eye(2), [[0, 1], [-1, 0]]), np.kron(np.eye(2), [[1], [0]])
for name, rom in roms.items():
    A, B, C, _, _ = rom.to_abcde_matrices()
    growth = max(np.linalg.eigvals(np.block([[A, -k * B @ G.T], [k * G @ C, F]])).real.max()
                 for k in np.geomspace(0.01, 100, 30))
    print(f'{name}: error {tl.h2_error(fom, rom, window, relative=True):.2e}, and coupled it is',
          'stable' if growth < 0 else 'unstable')
