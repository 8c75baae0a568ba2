"""Lightly damped models, from a new model to the reduced one and its relative error, beside a modal analysis.

    python examples/benchmarks/vibration.py [DATA_FOLDER]

Each measurement has a process of its own, so that its peak memory is its own.
"""

from multiprocessing import TimeoutError as ProcessTimeoutError
from time import perf_counter

import numpy as np
import scipy.linalg as spla
from numpy.polynomial import chebyshev
from pymor.reductors.sobt import SOBTpReductor
from scipy.sparse.linalg import eigsh

import pymor_tl as tl
from models import argument_parser, available, frequency_response, graded_rule, ladder, load
from processes import in_new_process, peak_memory

CASES = [('plate2k', tl.FrequencyBand(0, 6000), 60), ('plate33k', tl.FrequencyBand(600, 3000), 30),
         ('plate33k', tl.FrequencyBand(0, 6000), 60), ('plate2k', tl.TimeInterval(0.02), 30),
         ('iss12a', tl.FrequencyBand(0.5, 5), 20)]
MODES = 130
REPEATS = 3


def reduce(folder, name, window, order):
    """Return the median seconds, the peak memory, the reported error, and the poles and residues of the result."""
    cls, times = tl.TLBTReductor if isinstance(window, tl.TimeInterval) else tl.FLBTReductor, []
    for _ in range(REPEATS):
        fom = load(folder, name)
        start = perf_counter()
        rom = cls(fom, window).reduce(order)
        error = tl.h2_error(fom, rom, window, relative=True)
        times.append(perf_counter() - start)
    return np.median(times), peak_memory(), error, pole_residue_form(rom)


def second_order_truncation(folder, name, order):
    return pole_residue_form(SOBTpReductor(load(folder, name)).reduce(order // 2).to_lti())


def pole_residue_form(model):
    A, B, C, _, E = model.to_matrices('dense')
    poles, X = spla.eig(A, E)
    return poles, np.einsum('ik,kj->kij', C @ X, np.linalg.solve(X if E is None else E @ X, B))


def modal_analysis(fom, complete):
    """Return the seconds that it takes, and the poles and residues of the lowest modes or of all."""
    if not hasattr(fom, 'M'):
        A, start = fom.A.matrix.toarray(), perf_counter()
        spla.eig(A)
        return perf_counter() - start, pole_residue_form(fom)
    M, E, K = (operator.matrix for operator in (fom.M, fom.E, fom.K))
    start = perf_counter()
    squares, X = eigsh(K, MODES, M, sigma=0)
    seconds = perf_counter() - start
    if complete:
        squares, X = spla.eigh(K.toarray(), M.toarray())
    rates = np.sum(X * (E @ X), axis=0) / 2
    frequencies = np.sqrt(squares - rates**2)
    residues = np.einsum('ik,kj->kij', fom.Cp.matrix @ X / (2j * frequencies), X.T @ fom.B.matrix)
    return seconds, (np.append(-rates + 1j * frequencies, -rates - 1j * frequencies), np.vstack([residues, -residues]))


class Reference:
    """The response of the full model on a Gauss rule, with no use of the package."""

    def __init__(self, fom, window, modes):
        self.window, self.modes = window, modes
        if isinstance(window, tl.TimeInterval):
            self.nodes, self.weights = graded_rule(0, window.end, panels=400, octaves=0)
            self.values = self.response(*modes)
            return
        self.nodes, self.weights = graded_rule(window.low, window.high, panels=2000, octaves=0)
        # What the modes leave out is smooth on the band, so a few solves with the full model determine it.
        middle, radius = (window.high + window.low) / 2, (window.high - window.low) / 2
        points = chebyshev.chebpts1(14)
        rest = frequency_response(fom, middle + radius * points) - self.response(*modes, middle + radius * points)
        coefficients = chebyshev.chebfit(points, rest.reshape(len(points), -1), len(points) - 1)
        rest = chebyshev.chebval((self.nodes - middle) / radius, coefficients).T.reshape(-1, *rest.shape[1:])
        self.values = self.response(*modes) + rest

    def functions(self, poles, nodes):
        in_time = isinstance(self.window, tl.TimeInterval)
        return np.exp(np.outer(nodes, poles)) if in_time else 1 / (1j * nodes[:, None] - poles)

    def response(self, poles, residues, nodes=None):
        return np.tensordot(self.functions(poles, self.nodes if nodes is None else nodes), residues, 1)

    def error(self, poles, residues):
        error, norm = (np.sqrt(self.weights @ np.sum(np.abs(X)**2, axis=(1, 2)))
                       for X in (self.values - self.response(poles, residues), self.values))
        return error / norm

    def modal_truncation(self, order):
        """Return the pairs of modes that are largest on the window."""
        poles, residues = (X[self.modes[0].imag > 0] for X in self.modes)
        sizes = self.weights @ np.abs(self.functions(poles, self.nodes))**2 * np.sum(np.abs(residues)**2, axis=(1, 2))
        kept = np.argsort(-sizes)[:order // 2]
        return np.append(poles[kept], poles[kept].conj()), np.vstack([residues[kept], residues[kept].conj()])


def ladder_norm(order):
    times = []
    for _ in range(REPEATS):
        fom, start = ladder(order), perf_counter()
        norm = tl.h2_norm(fom, 100)
        times.append(perf_counter() - start)
    return np.median(times), norm


def main(folder, patience):
    print(f'{"model, window, r":28}{"seconds":>8}{"modes, s":>10}{"ratio":>7}{"GiB":>6}{"reported":>11}{"true":>11}'
          f'{"modal":>11}{"SOBT":>11}')
    for name, window, order in available(folder, CASES):
        fom = load(folder, name)
        seconds, memory, reported, rom = in_new_process(reduce, folder, name, window, order)
        analysis, modes = modal_analysis(fom, complete=isinstance(window, tl.TimeInterval))
        reference, peer = Reference(fom, window, modes), '-'
        if hasattr(fom, 'M'):
            try:
                truncated = in_new_process(second_order_truncation, folder, name, order, timeout=patience)
                peer = f'{reference.error(*truncated):.3e}'
            except ProcessTimeoutError:
                peer = f'> {patience:g} s'
        label = f'{name}, {"-".join(f"{end:g}" for end in list(vars(window).values())[:2])}, {order}'
        print(f'{label:28}{seconds:8.2f}{analysis:10.2f}{seconds / analysis:7.2f}{memory:6.2f}{reported:11.3e}'
              f'{reference.error(*rom):11.3e}{reference.error(*reference.modal_truncation(order)):11.3e}{peer:>11}',
              flush=True)
    (short, norm), (long, long_norm) = (in_new_process(ladder_norm, order) for order in (2000, 50000))
    print(f'ladder, h2_norm: {short:.2f} s for n = 2,000 and {long:.2f} s for n = 50,000, a ratio of '
          f'{long / short:.1f}; the norms differ by {abs(long_norm / norm - 1):.0e}')


if __name__ == '__main__':
    parser = argument_parser(__doc__)
    parser.add_argument('--patience', type=float, default=60, help="seconds after which pyMOR's SOBT is given up")
    arguments = parser.parse_args()
    main(arguments.folder, arguments.patience)
