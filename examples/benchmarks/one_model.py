"""Many calls on one large model, in units of one default sparse factorization of its shifted matrix.

    python examples/benchmarks/one_model.py [DATA_FOLDER] [chip] [tolerance]
"""

import warnings
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels
from scipy.sparse.linalg import splu

import pymor_tl as tl
from models import argument_parser, is_available, load, read_matrices

TIMES = np.linspace(0, 10, 10001)


def seconds(function):
    start = perf_counter()
    function()
    return perf_counter() - start


def pulses(folder):
    powers = read_matrices(folder, 'chip')['U']
    return lambda t: powers[:, min(int(1000 * t), 9999)], powers.max(axis=1)


def chip(folder):
    """A reduction, its checks and plots, and four variants."""
    fom = load(folder, 'chip')
    unit = seconds(lambda: splu((fom.E.matrix - fom.A.matrix).tocsc()))
    steps = tl.TimeInterval(10, input='step')
    roms = []
    groups = {
        'TLBT for steps': [lambda: roms.append(tl.TLBTReductor(fom, steps).reduce(48))],
        'checks and plots': [lambda: tl.h2_error(fom, roms[0], steps),
                             lambda: tl.output_error(fom, roms[0], TIMES, pulses(folder)[0]),
                             lambda: tl.plot_response(fom, roms, steps, Figure().subplots()),
                             lambda: tl.plot_error(fom, roms, steps, Figure().subplots())],
        'four variants': [lambda: tl.TLBTReductor(fom, 10).reduce(48),
                          lambda: tl.TLBTReductor(fom, tl.TimeInterval(5, input='step')).reduce(48),
                          lambda: tl.TLBTReductor(fom, steps).reduce(48, match_dc=True),
                          lambda: tl.TLBTReductor(fom, steps.weighted(outputs='equal')).reduce(48)]}
    print(f'one factorization: {unit:.2f} s')
    for name, calls in groups.items():
        costs = [seconds(call) / unit for call in calls]
        print(f'{name:18}{sum(costs):5.1f} =', ' + '.join(f'{cost:.1f}' for cost in costs), flush=True)


def tolerance(folder):
    """The search for an order, against one reduction to that order. Each starts from a new model."""
    input, amplitude = pulses(folder)
    for cls, atol, arguments in [(tl.TLBTReductor, 0.1, {'times': TIMES, 'input': input}),
                                 (tl.FHIRKAReductor, 0.1, {'times': TIMES, 'input': input}),
                                 (tl.FHIRKAReductor, 1, {'amplitude': amplitude})]:
        reductor = cls(load(folder, 'chip'), 10)
        start = perf_counter()
        order = reductor.reduce_to_output_error(atol, **arguments).order
        search = perf_counter() - start
        reductor = cls(load(folder, 'chip'), 10)
        start = perf_counter()
        reductor.reduce(order)
        print(f'{cls.__name__:15}{atol:4} K for {list(arguments)[-1]:10} order {order}, {search:.1f} s, '
              f'{search / (perf_counter() - start):.1f} reductions', flush=True)




if __name__ == '__main__':
    parser = argument_parser(__doc__)
    parser.add_argument('parts', nargs='*', default=['chip', 'tolerance'])
    arguments = parser.parse_args()
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    for part in arguments.parts:
        if is_available(arguments.folder, 'chip'):
            {'chip': chip, 'tolerance': tolerance}[part](arguments.folder)
