"""Time and memory of FHIRKA against the order, beside one default `splu` of a shifted matrix.

    python examples/benchmarks/scaling.py [POINTS ...]

The order is the square of POINTS. Each measurement has a process of its own, so that its peak memory is its own.
"""

import argparse
from time import perf_counter

import numpy as np
import scipy.sparse as sps
from scipy.sparse.linalg import splu

import pymor_tl as tl
from models import convection_diffusion, convection_diffusion_response, graded_rule
from processes import in_new_process, peak_memory

WINDOW, ORDER = 0.02, 12


def factorize(points):
    """Return the seconds for one default factorization."""
    matrix = (8 / WINDOW * sps.identity(points**2) - convection_diffusion(points).A.matrix).tocsc()
    start = perf_counter()
    splu(matrix)
    return perf_counter() - start


def reduce(points):
    """Return the seconds, the peak memory in GiB, the reported error and the exact one."""
    fom = convection_diffusion(points)
    start = perf_counter()
    rom = tl.FHIRKAReductor(fom, WINDOW).reduce(ORDER)
    seconds = perf_counter() - start
    memory = peak_memory()
    times, weights = graded_rule(0, WINDOW)
    exact = convection_diffusion_response(points, times)
    difference = exact - tl.impulse_response(rom, times)
    error, size = (np.sqrt(weights @ np.sum(g**2, axis=(1, 2))) for g in (difference, exact))
    return seconds, memory, tl.h2_error(fom, rom, WINDOW, relative=True), error / size


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('points', type=int, nargs='*', default=[100, 200, 316, 500, 1000])
    print(f'{"n":>9}{"FHIRKA s":>10}{"splu s":>9}{"ratio":>8}{"GiB":>7}{"reported":>11}{"exact":>11}')
    for points in parser.parse_args().points:
        reference = in_new_process(factorize, points)
        seconds, memory, reported, exact = in_new_process(reduce, points)
        print(f'{points**2:9}{seconds:10.1f}{reference:9.2f}{seconds / reference:8.1f}{memory:7.2f}{reported:11.3e}'
              f'{exact:11.3e}', flush=True)
