"""Transfer functions and measurements, beside pyMOR's TF-IRKA, Loewner and ERA, and scikit-rf's vector fitting.

    python examples/benchmarks/sources.py [DATA_FOLDER]

Each cell has the relative error and the seconds, from a new model.
"""

import warnings
from time import perf_counter

import numpy as np
import skrf
from pymor.core.logger import set_log_levels
from pymor.models.examples import transfer_function_delay_example
from pymor.reductors.era import ERAReductor
from pymor.reductors.h2 import TFIRKAReductor
from pymor.reductors.loewner import LoewnerReductor
from skrf.vectorFitting import VectorFitting

import pymor_tl as tl
from models import MissingFileError, argument_parser, chain, data_file


def row(label, fom, window, methods):
    cells = []
    for name, method in methods.items():
        start = perf_counter()
        try:
            rom = method()
            seconds = perf_counter() - start
            cells.append(f'{name} {tl.h2_error(fom, rom, window, relative=True):.2e} in {seconds:.2f} s')
        except Exception as error:  # a peer's failure is a result
            cells.append(f'{name} {type(error).__name__}')
    print(f'{label}:', ', '.join(cells), flush=True)


def loewner(function, omega, order):
    return LoewnerReductor(1j * omega, function.freq_resp(omega)).reduce(order)


def delay():
    band, make = tl.FrequencyBand(0, 20), transfer_function_delay_example
    for r in 4, 6, 8, 10, 12:
        row(f'delay, r = {r}', make(), band, {
            'TF-IRKA': lambda r=r: TFIRKAReductor(make()).reduce(r),
            'Loewner': lambda r=r: loewner(make(), np.linspace(0.05, 20, 100), r),
            'FLBT': lambda r=r: tl.FLBTReductor(make(), band).reduce(r),
            'optimal': lambda r=r: tl.FLOptimalReductor(make(), band).reduce(r)})


def pulse():
    """The samples of a chain of 20 masses, with 1% of noise."""
    steps = np.arange(400)
    clean = tl.impulse_response(chain(20, damping=0.05, sensor=5), 0.25 * steps)
    values = clean + 0.01 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)

    def make():
        return tl.TimeData(steps, values, sampling_time=0.25)

    for r in 8, 16, 24:
        row(f'pulse, r = {r}', make(), tl.TimeInterval(1, 399), {
            'ERA': lambda r=r: ERAReductor(values[1:], 0.25, force_stability=False).reduce(r),
            'TLBT': lambda r=r: tl.TLBTReductor(make(), (1, 399)).reduce(r),
            'optimal': lambda r=r: tl.FHIRKAReductor(make(), (1, 399)).reduce(r)})


def network(folder):
    measured = skrf.Network(data_file(folder, 'Agilent_E5071B.s4p'))
    omega = 2 * np.pi * measured.f
    band = tl.FrequencyBand(omega[0], omega[-1])

    def make():
        return tl.FrequencyData(omega, measured.s)

    def auto_fit():
        fit = VectorFitting(measured)
        fit.auto_fit()
        print(f'auto_fit has {4 * fit.get_model_order(fit.poles)} states')
        values = [[fit.get_model_response(i, j, measured.f) for j in range(4)] for i in range(4)]
        return tl.FrequencyData(omega, np.moveaxis(values, -1, 0))

    row('4 ports', make(), band, {'auto_fit': auto_fit})
    for r in 54, 72, 90:
        row(f'4 ports, r = {r}', make(), band, {
            'Loewner': lambda r=r: LoewnerReductor(1j * omega, measured.s).reduce(r),
            'FLBT': lambda r=r: tl.FLBTReductor(make(), band).reduce(r),
            'optimal': lambda r=r: tl.FLOptimalReductor(make(), band).reduce(r)})


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore')
    delay()
    pulse()
    try:
        network(folder)
    except MissingFileError as error:
        print(f'Skipping the 4 ports: {error}')
