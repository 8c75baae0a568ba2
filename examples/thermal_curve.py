"""What are the resistances and time constants of a measured heating curve?"""

import numpy as np
from pymor.core.logger import set_log_levels

import pymor_tl as tl

set_log_levels({'pymor': 'ERROR'})

# This stands in for times, values = np.loadtxt('zth.csv', delimiter=',', unpack=True).
times = np.logspace(-5, 1, 43)
clean = (1 - np.exp(-times[:, None] / [3e-5, 8e-4, 1.5e-2, 0.3])) @ [0.02, 0.08, 0.25, 0.45]
values = clean * (1 + 0.01 * np.random.default_rng(0).normal(size=len(times)))

# A temperature does not jump, and each decade in time counts alike.
data = tl.TimeData(times, values, input='step', feedthrough=0)
window = data.window.weighted(time='relative', scale='log')
rom = tl.PassiveReductor(data, window).reduce(4)

poles, residues, _ = tl.poles_and_residues(rom)
for pole, residue in zip(poles.real, residues.real.ravel(), strict=True):
    print(f'R = {-residue / pole:.3f} K/W, τ = {-1 / pole:.1e} s')
