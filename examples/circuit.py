"""Reduce an RLC line in modified nodal analysis. Its admittance grows with the frequency, and so does the result."""

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

import pymor_tl as tl

# Each section runs from a node with a capacitor through a resistor, an inner node and an inductor to the next.
sections, resistance, inductance, capacitance, load = 200, 0.5, 1e-9, 1e-12, 50
nodes = 2 * sections + 1
branches = sps.diags([1., -1.], [0, -1], (nodes, nodes - 1), format='csc')
resistors, inductors, source = branches[:, ::2], branches[:, 1::2], sps.eye(nodes, 1)
G = resistors @ resistors.T / resistance + sps.diags(np.eye(1, nodes, nodes - 1)[0] / load)

# The unknowns are the node voltages, the currents of the inductors, and the current of the voltage source.
A = sps.bmat([[-G, -inductors, source], [inductors.T, None, None], [-source.T, None, None]], format='csc')
E = sps.diags(np.r_[capacitance * (np.arange(nodes) % 2 == 0), np.full(sections, inductance), 0], format='csc')
port = np.eye(1, A.shape[0], A.shape[0] - 1)
fom = LTIModel.from_matrices(A, port.T, port, None, E)

band = tl.FrequencyBand(1e8, 3e9)
rom = tl.FLBTReductor(fom, band).reduce(10)
print(f'From {fom.order} states to 10, and {rom.order - 10} more for the capacitor across the source')
print(f'Relative error on the band: {tl.h2_error(fom, rom, band, relative=True):.1e}')
for model in fom, rom:
    print(f'Admittance at 1e15 rad/s: {model.transfer_function.eval_tf(1e15j)[0, 0]:.3f} S')
