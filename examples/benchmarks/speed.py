"""Time our reductors beside pyMOR's, from a new model to the reduced one, with default options.

    python examples/benchmarks/speed.py [DATA_FOLDER]
"""

import warnings
from time import perf_counter

from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import argument_parser, convection_diffusion, is_available, load

REPEATS = 5  # our runs are so short that one disturbance would show


def timed(make_model, make_reductor, orders, repeats):
    """Return the median time for reducing a new model to all the orders, and the last reduced model."""
    times = []
    for _ in range(repeats):
        fom = make_model()
        start = perf_counter()
        roms = [make_reductor(fom).reduce(order) for order in orders]
        times.append(perf_counter() - start)
    return sorted(times)[repeats // 2], roms[-1]


def quickest(make_model, peer, order):
    """Run a reductor of pyMOR with one BLAS thread and with the default, and return the quicker run."""
    runs = []
    for threads in 1, None:
        with threadpool_limits(threads):
            runs.append(timed(make_model, peer, [order], 1))
    return min(runs, key=lambda run: run[0])


def report(name, make_model, window, order):
    """Print the times and errors on one model."""
    fom, seconds = make_model(), {}
    print(f'\n{name}, n = {fom.order}, τ = {window}, r = {order}')
    print(f'{"ours":16}{"seconds":>8}{"error":>10}   {"peer":14}{"seconds":>8}{"error":>10}{"speed-up":>10}')
    peers = {peer: quickest(make_model, peer, order) for peer in (BTReductor, IRKAReductor)}
    for ours, peer in [(tl.TLBTReductor, BTReductor), (tl.TLIRKAReductor, IRKAReductor),
                       (tl.FHIRKAReductor, IRKAReductor)]:
        seconds[ours], rom = timed(make_model, lambda fom, ours=ours: ours(fom, window), [order], REPEATS)
        errors = [tl.h2_error(fom, model, window, relative=True) for model in (rom, peers[peer][1])]
        print(f'{ours.__name__:16}{seconds[ours]:8.2f}{errors[0]:10.2e}   {peer.__name__:14}{peers[peer][0]:8.2f}'
              f'{errors[1]:10.2e}{peers[peer][0] / seconds[ours]:9.1f}×', flush=True)
    sweep = timed(make_model, lambda fom: tl.TLBTReductor(fom, window), range(order - 9, order + 1), REPEATS)[0]
    print(f'TLBT for the ten orders up to {order}: {sweep:.2f} s, {sweep / seconds[tl.TLBTReductor]:.1f}× one order')


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('once', tl.AccuracyWarning)
    if is_available(folder, 'rail5177'):
        report('rail5177', lambda: load(folder, 'rail5177'), 100, 20)
    report('convection-diffusion', lambda: convection_diffusion(200), 0.02, 12)
