"""The worst-case gains, the output error and the projection of a state, on the grid with 40,000 states.

    python examples/benchmarks/guarantees.py

Each call follows a reduction of a new model. pyMOR's time steps are halved until they give the error to 2%.
"""

from time import perf_counter

import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.logger import set_log_levels

import pymor_tl as tl
from models import convection_diffusion

END = 0.02
INPUT = '[sin(300 * t[0]), 1 - cos(500 * t[0])]'
TIMES = np.linspace(0, END, 51)
CALLS = {
    'energy to energy': lambda fom, rom, _: tl.error_gain(fom, rom, END),
    'energy to peak': lambda fom, rom, _: tl.error_gain(fom, rom, END, output='peak'),
    'peak to peak': lambda fom, rom, _: tl.error_gain(fom, rom, END, input='peak', output='peak'),
    'output_error': lambda fom, rom, _: np.abs(tl.output_error(fom, rom, TIMES, INPUT)).max(),
    'project': lambda fom, _, reductor: reductor.project(fom.solution_space.ones()).norm()[0],
}


def timed(function, *arguments):
    start = perf_counter()
    return function(*arguments), perf_counter() - start


def stepped_error(fom, rom, steps):
    settings = {'T': END, 'time_stepper': ImplicitMidpointTimeStepper(steps), 'num_values': len(TIMES)}
    return fom.with_(**settings).output(input=INPUT) - rom.with_(**settings).output(input=INPUT)


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR', 'pymor_tl': 'ERROR'})
    for name, call in CALLS.items():
        fom = convection_diffusion(200)
        reductor = tl.FHIRKAReductor(fom, END)
        rom, reduction = timed(reductor.reduce, 12)
        value, seconds = timed(call, fom, rom, reductor)
        print(f'{name}: {value:.3e} in {seconds:.3f} s, {seconds / reduction:.2f} of the reduction', flush=True)
    exact, seconds = timed(tl.output_error, fom, rom, TIMES, INPUT)
    _, again = timed(tl.output_error, fom, rom, TIMES, INPUT)
    for steps in 50 * 2**np.arange(8):
        error, stepping = timed(stepped_error, fom, rom, int(steps))
        if np.abs(error - exact).max() <= 0.02 * np.abs(exact).max():
            break
    print(f'pyMOR needs {steps} steps and {stepping:.1f} s, which is {stepping / seconds:.0f} times the first '
          f'output_error, and {stepping / again:.0f} times a further one')
