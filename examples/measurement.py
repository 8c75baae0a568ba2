"""How do I get a model from a noisy step test?"""

import matplotlib.pyplot as plt
import numpy as np
from pymor.core.logger import set_log_levels

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})

# This stands in for times, values = np.loadtxt('test.csv', delimiter=',', unpack=True).
times = np.linspace(0, 10, 500)
clean = 1 - 0.6 * np.exp(-0.4 * times) - 0.4 * np.exp(-times) * np.cos(5 * times)
values = clean + 0.01 * np.random.default_rng(0).normal(size=len(times))

data = tl.TimeData(times, values, input='step')
window = data.window
reductor = tl.FHIRKAReductor(data, window)
try:
    reductor.reduce_to_tolerance(1e-3)
except ValueError as error:
    print(error)

rom = reductor.reduce_to_tolerance(1.5e-2)
print(f'order {rom.order}, with the poles', rom.poles().round(2))
tl.plot_response(data, rom, window)
plt.savefig('measurement.png', dpi=110)
