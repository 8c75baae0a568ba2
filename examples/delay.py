"""How do I reduce a system with a delay, which has no matrices?"""

import matplotlib.pyplot as plt
import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})
points = []


def plant(s):
    """A tank whose inflow comes through a pipe, one second late."""
    points.append(s)
    return np.array([[np.exp(-s) / (s + 0.1)]])


fom, band = TransferFunction(1, 1, plant), tl.FrequencyBand(0, 20)
rom = tl.FLOptimalReductor(fom, band).reduce(8)
print(f'relative error {tl.h2_error(fom, rom, band, relative=True):.2e}, from {len(points)} values of the function')

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout='constrained')
tl.plot_response(fom, rom, band, left)
tl.plot_error(fom, rom, band, right)
figure.savefig('delay.png', dpi=110)
