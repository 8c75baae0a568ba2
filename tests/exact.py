"""Norms and errors in 400-bit arithmetic, from the matrices taken as exact. Shares no code with the package."""

import copy
import math
from functools import cached_property, reduce
from operator import sub

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from flint import acb, acb_mat, arb, arb_mat, ctx

import pymor_tl as tl
from reference import fitted_rule

ctx.prec = 400


def matrix(X):
    return arb_mat((X.toarray() if sps.issparse(X) else np.array(X, dtype=float, ndmin=2)).tolist())


def solve(A, X):
    return A.solve(X, algorithm='approx').mid()


class Response:
    """A sum of modes: poles, and for each a residue with all its entries in one list."""

    def __init__(self, poles, residues):
        self.poles, self.residues = poles, residues

    @classmethod
    def of(cls, model):
        A, B, C, _, E = model.to_matrices('dense')
        return cls.of_matrices(matrix(A), matrix(B), matrix(C), None if E is None else matrix(E))

    @classmethod
    def of_matrices(cls, A, B, C, E):
        if E is not None:
            A, B = solve(E, A), solve(E, B)
        n = A.nrows()
        # A change far below any double parts repeated poles, and keeps the sum of two poles from being 0.
        rounded = np.array(A.tolist(), dtype=float)
        balanced, _, _, d, _ = spla.lapack.dgebal(rounded, scale=1)
        A, B, C = matrix(np.diag(1 / d)) * A * matrix(np.diag(d)), matrix(np.diag(1 / d)) * B, C * matrix(np.diag(d))
        A += matrix(np.diag(np.random.default_rng(0).normal(size=n))) * (1e-60 * (np.abs(balanced).max() or 1))
        poles, X = acb_mat(A.mid()).eig(right=True, algorithm='approx')
        b, c = solve(X, acb_mat(B)), acb_mat(C) * X
        return cls(poles, [[(c[i, k] * b[k, j]).mid() for i in range(c.nrows()) for j in range(b.ncols())]
                           for k in range(n)])

    @classmethod
    def of_pencil(cls, A, B, C, E, rate):
        """Return the modes of a descriptor system. Poles beyond 1e7 times the rate count as infinite."""
        A, B, C, E = map(matrix, (A, B, C, E))
        # With K = (σ E - A)⁻¹ E, the transfer function is C (I + (s - σ) K)⁻¹ (σ E - A)⁻¹ B.
        shift, n = 1.2345 * rate, A.nrows()
        K, R = (solve(E * shift - A, X) for X in (E, B))
        K += matrix(np.random.default_rng(0).normal(size=(n, n))) * (1e-70 / rate)
        values, X = acb_mat(K.mid()).eig(right=True, algorithm='approx')
        b, c = solve(X, acb_mat(R)), acb_mat(C) * X
        finite = [k for k in range(n) if abs(complex(values[k])) * rate > 1e-7]
        return cls([(shift - 1 / values[k]).mid() for k in finite],
                   [[(c[i, k] * b[k, j] / values[k]).mid() for i in range(c.nrows()) for j in range(b.ncols())]
                    for k in finite])

    def __sub__(self, other):
        return Response(self.poles + other.poles, self.residues + [[-x for x in row] for row in other.residues])

    def norm(self, window):
        """Return the norm without `D`, from the closed forms of the integrals."""
        poles = self.poles
        if isinstance(window, tl.TimeInterval):
            first, last = ([(pole * time).exp() for pole in poles] for time in (window.start, window.end))
            pairs = [[(last[j] * last[k] - first[j] * first[k]) / (p + q) for k, q in enumerate(poles)]
                     for j, p in enumerate(poles)]
        else:
            low, high = acb(0, window.low), acb(0, window.high)
            F = [(((high - p) / (low - p)).mid().log() + ((low + p) / (high + p)).mid().log()) / acb(0, 2 * arb.pi())
                 for p in poles]
            pairs = [[-(F[j] + F[k]) / (p + q) for k, q in enumerate(poles)] for j, p in enumerate(poles)]
        R = acb_mat(self.residues)
        return float(abs((R.transpose() * acb_mat(pairs).mid() * R).trace().real.mid()).sqrt().mid())


class Exact:
    """A model with a regular `E`, with `D`, on every kind of window. `a - b` is their difference."""

    def __init__(self, model):
        A, B, C, D, E = model.to_matrices('dense')
        self.A, self.B, self.C = map(matrix, (A, B, C))
        if E is not None:
            self.A, self.B = solve(matrix(E), self.A), solve(matrix(E), self.B)
        self.D = matrix(np.zeros((len(C), B.shape[1])) if D is None else D)
        self.is_discrete = bool(model.sampling_time)

    @cached_property
    def modes(self):
        return Response.of_matrices(self.A, self.B, self.C, None)

    @property
    def gain(self):
        origin = matrix(np.eye(self.A.nrows()) * self.is_discrete)
        return np.array((self.C * solve(origin - self.A, self.B) + self.D).tolist(), dtype=float)

    @property
    def is_stable(self):
        return all(abs(pole).mid() < 1 if self.is_discrete else pole.real.mid() < 0 for pole in self.modes.poles)

    def _step_response(self):
        residues = [[(x / pole).mid() for x in row] for pole, row in zip(*vars(self.modes).values(), strict=True)]
        limit = [d - sum(column) for d, column in zip(self.D.entries(), zip(*residues, strict=True), strict=True)]
        return Response([*self.modes.poles, acb(1e-70)], [*residues, limit])

    def _samples(self, window):
        held, X, rows = window.input == 'step', self.B, [self.D.entries()]
        for _ in range(int(window.end)):
            rows.append((self.C * X + self.D * int(held)).entries())
            X = (self.A * X + self.B * int(held)).mid()
        return acb_mat(rows[int(window.start):])

    def _values(self, nodes, weights):
        roots = list(map(arb, np.sqrt(weights)))
        if not self.is_discrete:
            rows = [[root, *(root / (acb(0, omega) - pole) for pole in self.modes.poles)]
                    for omega, root in zip(nodes, roots, strict=True)]
            return acb_mat(rows).mid() * acb_mat([self.D.entries(), *self.modes.residues])
        # The modes of a long delay would cancel even in this arithmetic.
        A, B, C, D, identity = map(acb_mat, (self.A, self.B, self.C, self.D, matrix(np.eye(self.A.nrows()))))
        return acb_mat([((C * solve(identity * acb(0, omega).exp() - A, B) + D) * root).entries()
                        for omega, root in zip(nodes, roots, strict=True)])

    def scaled(self, outputs, inputs):
        left, right = (matrix(np.diag(np.ones(size) if weights is None else weights))
                       for weights, size in ((outputs, self.C.nrows()), (inputs, self.B.ncols())))
        scaled = copy.copy(self)
        vars(scaled).pop('modes', None)
        scaled.B, scaled.C, scaled.D = self.B * right, left * self.C, left * self.D * right
        return scaled

    def distance(self, other, window, weight=None):
        """Return the norm of the difference, or of this model if the other is `None`. A weight must be smooth."""
        if hasattr(window, 'frequency'):
            first, second = (model and model.scaled(window.outputs, window.inputs) for model in (self, other))
            return first.distance(second, window.window, window.frequency)
        if hasattr(window, 'pieces'):
            return math.hypot(*(self.distance(other, piece, weight) for piece in window.pieces))
        models = [self] if other is None else [self, other]
        if isinstance(window, tl.FrequencyBand):
            poles = [pole.log() if self.is_discrete else pole for model in models for pole in model.modes.poles]
            poles = np.array([complex(pole.real.mid(), abs(pole.imag.mid())) for pole in poles])
            delays = -0.3 + 1j * np.linspace(0, np.pi, 8 * self.is_discrete)
            nodes, weights = fitted_rule(window, np.append(poles, delays))
            weights = weights * weight(nodes)**2 if weight else weights
            values = reduce(sub, (model._values(nodes, weights) for model in models))
        elif self.is_discrete:
            values = reduce(sub, (model._samples(window) for model in models))
        else:
            held = window.input == 'step'
            return reduce(sub, (model._step_response() if held else model.modes for model in models)).norm(window)
        return float(sum(abs(x.mid()).mid()**2 for x in values.entries()).sqrt().mid())


def refined_responses(A, B, C, E, frequencies):
    """Return the transfer function from LU solves, each refined once with an exact residual."""
    exact_A, exact_B, exact_E, values = *(acb_mat(matrix(X)) for X in (A, B, E)), []
    for omega in frequencies:
        factors = spla.lu_factor(1j * omega * E - A)
        X = spla.lu_solve(factors, B)
        residual = exact_B + exact_A * acb_mat(X.tolist()) - exact_E * acb_mat(X.tolist()) * acb(0, omega)
        values.append(C @ (X + spla.lu_solve(factors, np.array(residual.tolist(), dtype=complex))))
    return np.array(values)


def banded_response(M, D, K, B, C, size=30):
    """Return the response of a large second-order model with banded matrices, one input and a definite `K`.

    It is that of the Galerkin projection onto `size` Krylov vectors, which holds the lower modes to many digits.
    """
    n, width = K.shape[0], int(np.abs(np.subtract(*sps.coo_matrix(K).nonzero())).max())
    rows = [[[(int(j), arb(x)) for j, x in zip(row.indices, row.data, strict=True)] for row in sps.csr_matrix(X)]
            for X in (M, D, K)]

    def apply(which, v):
        return [sum(x * v[j] for j, x in row).mid() for row in rows[which]]

    LU = [dict(row) for row in rows[2]]
    for k in range(n):
        for i in range(k + 1, min(n, k + width + 1)):
            LU[i][k] = factor = (LU[i].get(k, 0) / LU[k][k]).mid()
            for j in range(k + 1, min(n, k + width + 1)):
                LU[i][j] = (LU[i].get(j, 0) - factor * LU[k].get(j, 0)).mid()

    def substitute(v):
        for i in range(n):
            v[i] = (v[i] - sum(x * v[j] for j, x in LU[i].items() if j < i)).mid()
        for i in reversed(range(n)):
            v[i] = ((v[i] - sum(x * v[j] for j, x in LU[i].items() if j > i)) / LU[i][i]).mid()
        return arb_mat(n, 1, v)

    basis, rhs = [], [arb(x) for x in B.ravel()]
    for _ in range(size):
        v = substitute(rhs)
        for u in 2 * basis:
            v = (v - u * (u.transpose() * v)).mid()
        basis.append((v / (v.transpose() * v)[0, 0].sqrt()).mid())
        rhs = apply(0, basis[-1].entries())
    Vt = arb_mat([v.entries() for v in basis])
    Mr, Dr, Kr = (Vt * arb_mat([apply(which, v.entries()) for v in basis]).transpose() for which in range(3))
    Dr, Kr, Br = (solve(Mr, X).tolist() for X in (-Dr, -Kr, Vt * matrix(B)))
    A = [[0] * size + row for row in np.eye(size).tolist()] + [k + d for k, d in zip(Kr, Dr, strict=True)]
    Cr = [row + [0] * size for row in (matrix(C) * Vt.transpose()).tolist()]
    return Response.of_matrices(arb_mat(A), arb_mat([[0]] * size + Br), arb_mat(Cr), None)
