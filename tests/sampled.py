"""Discrete-time models and unions of windows, with references from plain sums and plain quadrature."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from reference import fitted_rule, lti, response, standard, states


def discrete(A, B, C, D=None, E=None):
    return lti(A, B, C, D, E).with_(sampling_time=0.5)


def embedded_discrete(A, B, C, D=None, E=None, size=1600):
    """Return the model beside a large diffusion that the input drives and the output does not see."""
    hidden = sps.diags([0.24, 0.5, 0.24], [-1, 0, 1], (size, size))
    E = None if E is None else sps.block_diag([E, sps.identity(size)], format='csc')
    return LTIModel.from_matrices(sps.block_diag([A, hidden], format='csc'),
                                  np.vstack([B, np.eye(size, B.shape[1]) * np.abs(B).max() / 10]),
                                  np.hstack([C, np.zeros((len(C), size))]), D, E, sampling_time=0.5)


def random_discrete(seed, n=12, m=2, p=2, radius=0.9):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / np.sqrt(n) * 0.5 + np.diag(np.linspace(-0.6, 1, n))
    weights = np.geomspace(0.02, 1, n)
    return (A * radius / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, m)) * weights[:, None],
            rng.normal(size=(p, n)) * weights, rng.normal(size=(p, m)) / 5)


def held(model, step):
    """Return a continuous model sampled with a zero-order hold."""
    A, B, C, _ = standard(model)
    joint = spla.expm(step * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
    return LTIModel.from_matrices(joint[:len(A), :len(A)], joint[:len(A), len(A):], C, sampling_time=step)


def stepped(model, end, input='impulse'):
    """Return the states and the outputs for the steps from 0 to `end`."""
    A, B, C, D = standard(model)
    X, Y = [0 * B], [D]
    for k in range(end):
        X.append(A @ X[-1] + B * (k == 0 or input == 'step'))
        Y.append(C @ X[-1] + D * (input == 'step'))
    return np.array(X), np.array(Y)


def coordinates(models, window):
    """Return for each model its weighted states and outputs on any window, indexed by node, state or output, input."""
    parts = [_coordinates(models, piece) for piece in getattr(window, 'pieces', [window])]
    return [[np.concatenate(arrays) for arrays in zip(*pieces, strict=True)] for pieces in zip(*parts, strict=True)]


def _coordinates(models, window):
    if models[0].sampling_time and isinstance(window, tl.TimeInterval):
        return [[X[int(window.start):] for X in stepped(model, int(window.end), window.input)] for model in models]
    poles = np.concatenate([np.linalg.eigvals(standard(model)[0]) for model in models]) + 0j
    if not models[0].sampling_time:
        nodes, weights = fitted_rule(window, poles)
        return [[np.sqrt(weights)[:, None, None] * function(model, window, nodes) for function in (states, response)]
                for model in models]
    exponents = np.log(poles[np.abs(poles) > 1e-3])
    grid = -np.pi / len(poles) + 1j * np.linspace(0, np.pi, len(poles))  # for the oscillation that delays bring
    nodes, weights = fitted_rule(window, np.concatenate([exponents, exponents.conj(), grid]))
    results = []
    for A, B, C, D in map(standard, models):
        X = np.linalg.solve(np.exp(1j * nodes)[:, None, None] * np.eye(len(A)) - A, B[None] + 0j)
        results.append([np.sqrt(weights)[:, None, None] * Y for Y in (X, C @ X + D)])
    return results


def true_error(fom, rom, window):
    """Return the norm of `fom - rom`, or of `fom` if `rom` is `None`."""
    outputs = [Y for _, Y in coordinates([fom] if rom is None else [fom, rom], window)]
    return spla.norm((outputs[0] - sum(outputs[1:])).ravel())


def true_gramian(model, window):
    [(X, _)] = coordinates([model], window)
    return np.einsum('kim,kjm->ij', X, X.conj()).real
