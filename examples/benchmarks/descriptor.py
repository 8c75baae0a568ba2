"""Descriptor systems: published models, and a large Stokes flow beside one factorization of its shifted pencil.

    python examples/benchmarks/descriptor.py [DATA_FOLDER]

Times run from a new model to the balanced truncation. The true errors use no part of the package.
"""

import warnings
from time import perf_counter

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import argument_parser, available, frequency_response, graded_rule, load, stokes
from processes import in_new_process, peak_memory

CASES = [('bips98_606', tl.TimeInterval(3), 12), ('bips98_606', tl.FrequencyBand(1, 15), 12),
         ('ww_vref', tl.TimeInterval(3), 12), ('nse_re100', tl.TimeInterval(2), 12),
         ('msd_index3', tl.TimeInterval(50), 4), ('mna1', tl.FrequencyBand(1e8, 1e11), 12)]
CELLS, STOKES_WINDOW, STOKES_ORDER = 184, 0.1, 12
OCTAVES, STEPS = 12, 128


def eliminated(fom):
    """Return dense `A`, `B`, `C` and `E` on the constraints, for a model whose `E` is `[E₁ 0; 0 0]` in some order."""
    A, B, C, _, E = fom.to_matrices('csr')
    B, C = (X.toarray() if sps.issparse(X) else X for X in (B, C))
    d = E.diagonal() != 0
    A11, A12, A21, A22, E = A[d][:, d].toarray(), A[d][:, ~d].toarray(), A[~d][:, d].toarray(), A[~d][:, ~d], E[d][:, d]
    if A22.count_nonzero():
        X, Y = map(splu(A22.tocsc()).solve, (A21, B[~d]))
        return A11 - A12 @ X, B[d] - A12 @ Y, C[:, d] - C[:, ~d] @ X, E.toarray()
    # Of index 3, the derivative of the constraints must hold too. Neither kind has ports at its multipliers here.
    rates = np.linalg.solve(E.toarray(), np.hstack([A11, A12]))
    hidden = not np.abs(A21 @ rates[:, len(A11):]).max()
    V = spla.null_space(np.vstack([A21, A21 @ rates[:, :len(A11)]]) if hidden else A21)
    W = spla.null_space(np.hstack([A12, A11 @ rates[:, len(A11):]]).T if hidden else A12.T)
    return W.T @ A11 @ V, W.T @ B[d], C[:, d] @ V, W.T @ (E @ V)


def impulse_response(A, B, C, E, end):
    """Return samples and Simpson's weights, from exact time steps that double with each octave."""
    A, X = (A, B) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B))
    step, simpson = end / STEPS / 2**OCTAVES, np.r_[1, np.tile([4, 2], STEPS // 2 - 1), 4, 1] / 3
    exponential, samples, weights = spla.expm(step * A), [], []
    for octave in range(OCTAVES + 1):
        if octave > 1:
            step, exponential = 2 * step, exponential @ exponential
        samples.append(C @ X)
        for _ in range(STEPS):
            X = exponential @ X
            samples.append(C @ X)
        weights.append(step * simpson)
    return np.array(samples), np.concatenate(weights)


def true_errors(fom, roms, window):
    if isinstance(window, tl.TimeInterval):
        full, weights = impulse_response(*eliminated(fom), window.end)
        reduced = [impulse_response(A, B, C, E, window.end)[0] for A, B, C, _, E in (rom.to_matrices() for rom in roms)]
    else:
        nodes, weights = graded_rule(window.low, window.high, panels=60, octaves=8)
        full = frequency_response(fom, nodes)
        reduced = [rom.transfer_function.freq_resp(nodes) for rom in roms]
    size, *errors = (np.sqrt(weights @ np.sum(np.abs(X)**2, axis=(1, 2))) for X in (full, *(full - Y for Y in reduced)))
    return np.array(errors) / size


def published_models(folder):
    print(f'{"model, window, r":32}{"norm":>15}{"seconds":>9}{"BT":>12}{"true":>12}{"optimal":>12}{"true":>12}')
    for name, window, order in available(folder, CASES):
        in_time = isinstance(window, tl.TimeInterval)
        fom, start = load(folder, name), perf_counter()
        roms = [(tl.TLBTReductor if in_time else tl.FLBTReductor)(fom, window).reduce(order)]
        seconds = perf_counter() - start
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', '.*did not converge')
            roms.append((tl.FHIRKAReductor if in_time else tl.FLOptimalReductor)(fom, window).reduce(order))
        errors = ''.join(f'{tl.h2_error(fom, rom, window, relative=True):12.4e}{true:12.4e}'
                         for rom, true in zip(roms, true_errors(fom, roms, window), strict=True))
        label = f'{name}, {"-".join(f"{end:g}" for end in list(vars(window).values())[:2])}, {order}'
        print(f'{label:32}{tl.h2_norm(fom, window):15.7e}{seconds:9.2f}{errors}', flush=True)


def reduce_flow():
    fom, start = stokes(CELLS), perf_counter()
    rom = tl.TLBTReductor(fom, STOKES_WINDOW).reduce(STOKES_ORDER)
    error = tl.h2_error(fom, rom, STOKES_WINDOW, relative=True)
    return perf_counter() - start, peak_memory(), error


def large_flow():
    seconds, memory, error = in_new_process(reduce_flow)
    A, _, _, _, E = stokes(CELLS).to_matrices()
    with threadpool_limits(1):  # threads only slow SuperLU down
        start = perf_counter()
        splu(sps.csc_array(12 / STOKES_WINDOW * E - A))
        factorization = perf_counter() - start
    print(f'Stokes, n = {A.shape[0]}: TLBT and its error of {error:.2e} take {seconds:.1f} s and {memory:.2f} GiB. '
          f'That is {seconds / factorization:.1f} times the {factorization:.2f} s of splu.')


if __name__ == '__main__':
    parser = argument_parser(__doc__)
    set_log_levels({'pymor': 'ERROR'})
    published_models(parser.parse_args().folder)
    large_flow()
