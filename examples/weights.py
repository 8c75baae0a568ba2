"""How do I say which outputs and frequencies matter?"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})

# A rod is heated at one end. The outputs are the temperature there, in millikelvin, and at the far end, in kelvin.
n = 200
A = n**2 * sps.diags([1., -2., 1.], [-1, 0, 1], (n, n), format='csc')
fom = LTIModel.from_matrices(A, n**2 * np.eye(n, 1), np.eye(n)[[4, n - 5]] * [[1e3], [1]])
band = tl.FrequencyBand(0, 300)

for window in band, band.weighted(outputs='equal'):
    rom = tl.FLOptimalReductor(fom, window).reduce(4, fit_feedthrough=True)
    print(window, 'errors by output:', tl.h2_error(fom, rom, band, relative=True, channels=True).ravel())

# The far output falls by three decades. A Bode plot of it needs the relative error.
far = band.weighted(outputs=[0, 1])
relative = far.weighted(frequency='relative')
roms = {'absolute': tl.FLOptimalReductor(fom, far).reduce(5), 'relative': tl.FLOptimalReductor(fom, relative).reduce(5)}
for name, rom in roms.items():
    print(f'{name} fit: the worst relative error on the band is {tl.peak_error(fom, rom, relative):.1e}')

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout='constrained')
tl.plot_response(fom, roms, band, left, entry=(1, 0))
tl.plot_error(fom, roms, relative, right)
figure.savefig('weights.png', dpi=110)
