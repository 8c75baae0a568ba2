"""Time and memory against the number of ports, for each kind of source and reductor.

    python examples/benchmarks/ports.py
"""

import warnings
from multiprocessing import TimeoutError as Unfinished
from time import perf_counter

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction

import pymor_tl as tl
from processes import in_new_process, peak_memory

STATES = 20
ORDER = 6
BAND = tl.FrequencyBand(10)
POINTS = np.linspace(0, 1, 100)
TIMEOUT = 120
CASES = {'matrices, FLBT': ('matrices', tl.FLBTReductor), 'matrices, FHIRKA': ('matrices', tl.FHIRKAReductor),
         'matrices, optimum on a band': ('matrices', tl.FLOptimalReductor),
         'matrices, passive': ('matrices', tl.PassiveReductor),
         'matrices, second order': ('matrices', tl.SecondOrderReductor),
         'transfer function, FLBT': ('function', tl.FLBTReductor),
         'frequency samples, FLBT': ('frequency', tl.FLBTReductor), 'time samples, TLBT': ('time', tl.TLBTReductor)}


def source(kind, ports):
    """Return a random passive model, or its transfer function or samples."""
    rng = np.random.default_rng(0)
    J = rng.normal(size=(STATES, STATES))
    B = rng.normal(size=(STATES, ports))
    fom = LTIModel.from_matrices(J - J.T - np.diag(np.geomspace(0.3, 5, STATES)), B, B.T)
    if kind == 'function':
        return TransferFunction(ports, ports, fom.transfer_function.tf)
    if kind == 'frequency':
        return tl.FrequencyData(10 * POINTS, fom.transfer_function.freq_resp(10 * POINTS))
    return tl.TimeData(2 * POINTS, tl.impulse_response(fom, 2 * POINTS)) if kind == 'time' else fom


def measure(kind, cls, ports):
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    reductor = cls(source(kind, ports), 2 if cls in (tl.TLBTReductor, tl.FHIRKAReductor) else BAND)
    start = perf_counter()
    try:
        reductor.reduce(ORDER // 2 if cls is tl.SecondOrderReductor else ORDER)
    except ValueError:
        return f'refused in {perf_counter() - start:.1f} s'
    return f'{perf_counter() - start:.2f} s, {peak_memory():.2f} GiB'


if __name__ == '__main__':
    for name, case in CASES.items():
        cells = []
        for ports in 3, 30, 300:
            try:
                cells.append(in_new_process(measure, *case, ports, timeout=TIMEOUT))
            except Unfinished:
                cells.append(f'over {TIMEOUT} s')
        print(f'| {name} | {" | ".join(cells)} |', flush=True)
