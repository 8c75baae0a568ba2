"""The cost of the optimum: beside pyMOR's IRKA, at high orders, for a tolerance, and with many ports.

    python examples/benchmarks/search.py [DATA_FOLDER]

Each time runs from a new model to the result.
"""

from time import perf_counter

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import IRKAReductor

import pymor_tl as tl
from models import argument_parser, available, convection_diffusion, is_available, load
from tables import published

HIGH_ORDERS = [('beam', 50, 50), ('iss12a', 10, 100)]
BAND, TOLERANCES = tl.FrequencyBand(0.5, 12), (1e-2, 1e-3)


def timed(function, *arguments):
    start = perf_counter()
    return function(*arguments), perf_counter() - start


def beside_irka():
    ours = theirs = 0
    for row in (row for row in published('time') if row['model'] == 'penzl'):
        ours += timed(tl.FHIRKAReductor(load(None, 'penzl'), row['tau']).reduce, row['order'])[1]
        theirs += timed(IRKAReductor(load(None, 'penzl')).reduce, row['order'])[1]
    print(f'The Penzl rows of the time table: FHIRKA {ours:.1f} s, IRKA {theirs:.1f} s, ratio {ours / theirs:.2f}')


def high_orders(folder):
    for name, tau, order in available(folder, HIGH_ORDERS):
        fom = load(folder, name)
        rom, search = timed(tl.FHIRKAReductor(fom, tau).reduce, order)
        bounds, seconds = timed(tl.h2_lower_bounds, fom.with_(), tau)
        error = tl.h2_error(fom, rom, tau)
        print(f'{name}, τ = {tau}, r = {order}: error {error / tl.h2_norm(fom, tau):.2e} in {search:.1f} s, '
              f'{error / bounds[order]:.2f} times the bound; all bounds take {seconds:.1f} s', flush=True)


def tolerances(folder):
    for rtol in TOLERANCES if is_available(folder, 'iss') else ():
        rom, seconds = timed(tl.FLOptimalReductor(load(folder, 'iss'), BAND).reduce_to_tolerance, rtol)
        once = timed(tl.FLOptimalReductor(load(folder, 'iss'), BAND).reduce, rom.order)[1]
        print(f'iss, rtol = {rtol:g}: order {rom.order} in {seconds:.1f} s, {seconds / once:.1f} times one reduce',
              flush=True)


def many_ports():
    A, rng = convection_diffusion(20).A.matrix, np.random.default_rng(0)
    for ports in 20, 40:
        fom = LTIModel.from_matrices(A, rng.normal(size=(400, ports)), rng.normal(size=(ports, 400)))
        rom, seconds = timed(tl.FHIRKAReductor(fom, 0.02).reduce, 20)
        print(f'{ports} ports: defect {tl.optimality(fom, rom, 0.02).worst:.0e} in {seconds:.1f} s', flush=True)


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    beside_irka()
    high_orders(folder)
    tolerances(folder)
    many_ports()
