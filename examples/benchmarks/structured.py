"""Passive and second-order results, beside pyMOR's structured reductors and our optimum without a structure.

    python examples/benchmarks/structured.py [DATA_FOLDER]

Each cell has the relative error and the seconds, from a new model.
"""

import warnings
from functools import partial

import numpy as np
import skrf
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import PRBTReductor
from pymor.reductors.ph.ph_irka import PHIRKAReductor
from pymor.reductors.sobt import SOBTfvReductor, SOBTpReductor, SOBTpvReductor, SOBTReductor
from pymor.reductors.sor_irka import SORIRKAReductor

import pymor_tl as tl
from baselines import craig_bampton, modes_and_deflections
from models import MissingFileError, argument_parser, collocated_plate, damped_chain, data_file, load
from sources import row


def free(make, window, order):
    on_band = isinstance(window, tl.FrequencyBand)
    reductor = tl.FLOptimalReductor if on_band else tl.FHIRKAReductor
    return reductor(make(), window).reduce(order, fit_feedthrough=on_band)


def positive_real_truncation(order):
    """It needs a definite `D`, so it gets a small one, which is then taken out again."""
    fom = msd_example(100, 2, as_lti=True)
    rom = PRBTReductor(fom.with_(D=NumpyMatrixOperator(1e-6 * np.eye(2)))).reduce(order)
    return rom.with_(D=None)


def passive():
    make = partial(msd_example, 100, 2)
    for window, r in (tl.TimeInterval(20), 6), (tl.TimeInterval(20), 10), (tl.FrequencyBand(1), 10):
        row(f'{window}, r = {r}', make(), window, {
            'pH-IRKA': lambda r=r: PHIRKAReductor(make()).reduce(r),
            'PRBT': partial(positive_real_truncation, r),
            'passive': lambda r=r, window=window: tl.PassiveReductor(make(), window).reduce(r),
            'free': partial(free, make, window, r)})


def second_order(name, make, window, r, peers):
    methods = {cls.__name__: lambda cls=cls: cls(make()).reduce(r) for cls in peers}
    row(f'{name}, r = {r}', make(), window, methods | {
        'second order': lambda: tl.SecondOrderReductor(make(), window).reduce(r),
        'free': partial(free, make, window, 2 * r)})


def collocated():
    band = tl.FrequencyBand(1000 * np.pi)
    for size in 6, 8, 12:
        row(f'collocated plate, r = {size}', collocated_plate(), band, {
            'modes and deflections': lambda size=size: modes_and_deflections(collocated_plate(), size),
            'Craig-Bampton': lambda size=size: craig_bampton(collocated_plate(), size),
            'second order': lambda size=size: tl.SecondOrderReductor(collocated_plate(), band).reduce(size),
            'not collocated': lambda size=size: tl.SecondOrderReductor(collocated_plate(), band,
                                                                       symmetric=False).reduce(size)})


def eight_ports():
    """400 samples with 0.1% of noise of the scattering parameters of a chain of 60 masses."""
    K = 2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)
    B = np.eye(60)[:, 2::8]
    omega = np.linspace(0.01, 1.6, 400)
    s = 1j * omega[:, None, None]
    Z = s * B.T @ np.linalg.solve((s**2 + 0.03 * s) * np.eye(60) + K, B[None])
    S = np.linalg.solve(Z + np.eye(8), Z - np.eye(8))
    data = tl.FrequencyData(omega, S + 1e-3 * S.std() * np.random.default_rng(0).normal(size=S.shape))
    reductor = tl.PassiveReductor(data, data.window, scattering=True, symmetric=True)
    row('8 ports, r = 96', data, data.window, {'passive': partial(reductor.reduce, 96)})


def network(folder):
    measured = skrf.Network(data_file(folder, 'Agilent_E5071B.s4p'))
    data = tl.FrequencyData(2 * np.pi * measured.f, measured.s)
    band = tl.FrequencyBand(*data.omega[[0, -1]])
    reductor = tl.PassiveReductor(data, band, scattering=True)
    row('4 ports, r = 114', data, band, {'passive': partial(reductor.reduce, 114)})


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore')
    passive()
    collocated()
    eight_ports()
    for size in 6, 10:
        second_order('chain', damped_chain, tl.FrequencyBand(0.2, 0.6), size,
                     [SOBTpReductor, SOBTpvReductor, SOBTfvReductor, SOBTReductor, SORIRKAReductor])
    try:
        second_order('plate2k', partial(load, folder, 'plate2k'), tl.FrequencyBand(6000), 30, [])
        network(folder)
    except MissingFileError as error:
        print(f'Skipping the rest: {error}')
