"""Solid meshes: time and memory against the order, beside products with `A` and one default `splu`.

    python examples/benchmarks/solids.py

Each time runs from a new model to its balanced truncation. The tetrahedra need scikit-fem.
"""

import argparse
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from scipy.sparse.linalg import splu

import pymor_tl as tl
from models import cube, cube_response, graded_rule, tetrahedra
from processes import in_new_process, peak_memory

END, ORDER = 0.02, 12
CASES = [(cube, 30), (cube, 44), (cube, 63), (cube, 100), (tetrahedra, 63)]
FACTORIZED = (cube, 44)


def product_time(fom):
    A, x, times = sps.csr_array(fom.A.matrix), np.ones(fom.order), []
    for _ in range(50):
        start = perf_counter()
        A @ x
        times.append(perf_counter() - start)
    return np.median(times)


def save(make, points, path):
    make(points).to_mat_file(path)


def reduce(path):
    """The model comes from a file, so that the memory for its assembly does not count."""
    fom = LTIModel.from_mat_file(path)
    start = perf_counter()
    rom = tl.TLBTReductor(fom, END).reduce(ORDER)
    seconds, memory = perf_counter() - start, peak_memory()
    error, samples = tl.h2_error(fom, rom, END, relative=True), tl.impulse_response(rom, graded_rule(0, END)[0])
    return fom.order, seconds, seconds / product_time(fom), memory, error, samples


def main(factorize):
    print(f'{"model":12}{"n":>10}{"seconds":>9}{"products":>10}{"GiB":>6}{"reported":>11}{"exact":>11}')
    nodes, weights = graded_rule(0, END)
    for make, points in CASES:
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(save, make, points, path := str(Path(folder) / 'model.mat'))
            order, seconds, products, memory, error, samples = in_new_process(reduce, path)
        line = f'{make.__name__:12}{order:10}{seconds:9.1f}{products:10.0f}{memory:6.2f}{error:11.3e}'
        if make is cube:
            exact = cube_response(points, nodes)
            squares = [weights @ np.sum(X**2, axis=(1, 2)) for X in (exact - samples, exact)]
            line += f'{np.sqrt(squares[0] / squares[1]):11.3e}'
        if factorize and (make, points) == FACTORIZED:
            matrix, start = sps.csc_array(12 / END * sps.identity(order) - make(points).A.matrix), perf_counter()
            splu(matrix)
            line += f'   {seconds / (perf_counter() - start):.3f} of the {perf_counter() - start:.0f} s of splu'
        print(line, flush=True)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--no-splu', action='store_true', help='leave out the factorization, which takes a minute')
    main(not parser.parse_args().no_splu)
