"""Descriptor systems in their own units, each with a reference that has its algebraic equations eliminated."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from families import beam, first_order
from models import stokes
from reference import heat_matrices, lti, random_matrices, standard


class Case(NamedTuple):
    """`A`, `B`, `C` and `E`; the strictly proper part as a model; and the coefficients of the polynomial part."""

    matrices: tuple
    proper: LTIModel
    polynomial: list
    rate: float = 1.

    def model(self, **arguments):
        A, B, C, E = self.matrices
        return LTIModel.from_matrices(sps.csc_matrix(A), B, C, None, sps.csc_matrix(E), **arguments)

    def transformed(self, left, right):
        A, B, C, E = self.matrices
        return self._replace(matrices=(left @ A @ right, left @ B, C @ right, left @ E @ right))

    def shuffled(self, rng, decades=0):
        """Return the case with its equations and its unknowns in other orders and units."""
        n = len(self.matrices[1])
        return self.transformed(*(sps.diags(10**rng.uniform(-decades, decades, n), format='csr')[rng.permutation(n)]
                                  for _ in range(2)))

    def transposed(self):
        (A, B, C, E), (a, b, c, _, e) = self.matrices, self.proper.to_matrices('dense')
        return Case((A.T, C.T, B.T, E.T), lti(a.T, c.T, b.T, None, None if e is None else e.T),
                    [P.T for P in self.polynomial], self.rate)

    def response(self, points):
        """Return the transfer function."""
        s = points[:, None, None]
        proper = modal_sum(self.proper, lambda poles: 1 / (s - poles))
        return proper + sum(P * s**k for k, P in enumerate(self.polynomial))

    def impulse_response(self, times):
        return modal_sum(self.proper, lambda poles: np.exp(times[:, None, None] * poles)).real


def modal_sum(model, modes):
    A, B, C, _ = standard(model)
    poles, X = np.linalg.eig(A)
    return C @ X * modes(poles) @ np.linalg.solve(X, B)


def dense(X):
    return X.toarray() if sps.issparse(X) else X


def index_one(A, B, C, E, rate=1.):
    """Eliminate the algebraic equations in the singular vectors of `E`."""
    U, values, Vt = spla.svd(dense(E))
    k = np.count_nonzero(values > 1e-13 * values[0])
    a, b, c = U.T @ (A @ Vt.T), U.T @ B, C @ Vt.T
    X, Y = (np.linalg.solve(a[k:, k:], Z) for Z in (a[k:, :k], b[k:]))
    proper = lti(a[:k, :k] - a[:k, k:] @ X, b[:k] - a[:k, k:] @ Y, c[:, :k] - c[:, k:] @ X, None, np.diag(values[:k]))
    return Case((A, B, C, E), proper, [-c[:, k:] @ Y], rate)


def dirichlet_rod(n):
    """Finite elements that keep the boundary values, which the second input sets. The mass matrix has zero rows."""
    A, B, C, _, E = heat_matrices(n)
    inside = sps.diags(np.r_[0., np.ones(n - 2), 0.])
    B[:, 1] = np.eye(n)[0]
    return index_one(inside @ A - sps.identity(n) + inside, B, C, inside @ E, rate=20.)


def rc_line(n):
    """Nodal equations of a line whose capacitors float, in pairs and triples, between resistors. It is in SI units."""
    rng = np.random.default_rng(0)
    branches = sps.diags([1., -1.], [0, 1], (n - 1, n))
    capacitances = 1e-9 * rng.uniform(1, 3, n - 1) * np.isin(np.arange(n - 1) % 6, [0, 2, 3])
    G = branches.T @ sps.diags(rng.uniform(1e-3, 3e-3, n - 1)) @ branches + sps.diags(rng.uniform(0, 1e-4, n))
    return index_one(-G, np.eye(n, 1), np.eye(n)[[0, 5]], branches.T @ sps.diags(capacitances) @ branches, rate=1e6)


def floating_network(n):
    """The same with a capacitor on every branch, so that all of `E` is one singular block."""
    A, B, C, _ = rc_line(n).matrices
    branches = sps.diags([1., -1.], [0, 1], (n - 1, n))
    return index_one(A, B, C, branches.T @ sps.diags(np.linspace(1e-9, 3e-9, n - 1)) @ branches, rate=1e6)


def flow(cells):
    """Stokes flow with convection and a mass matrix. One input is a source of fluid, and one output a pressure."""
    A, B, C, _, E = (X if X is None else X.copy() for X in stokes(cells).to_matrices('dense'))
    k = np.count_nonzero(E)
    A[:k, :k] += 2 * cells * (np.eye(k, k=1) - np.eye(k, k=-1))
    E[:k, :k] += 0.1 * (np.eye(k, k=1) + np.eye(k, k=-1))
    B[k + cells, 1], C[1, -cells] = 1, 0.01
    M, F, G, N = E[:k, :k], A[:k, :k], A[:k, k:], spla.null_space(A[k:, :k])
    # The velocity is N z + v u, and the pressure is R (M v' - F v - B u).
    MG = np.linalg.solve(M, G)
    R = np.linalg.solve(G.T @ MG, MG.T)
    v, c = -R.T @ B[k:], C[:, k:] @ R
    proper = lti(N.T @ F @ N, N.T @ (B[:k] + F @ v), (C[:, :k] - c @ F) @ N, None, N.T @ M @ N)
    polynomial = [C[:, :k] @ v - c @ (F @ v + B[:k]), c @ M @ v]
    return Case((sps.csc_matrix(A), B, C, sps.csc_matrix(E)), proper, polynomial, 30.)


def constrained_chain(n):
    """Masses on springs, some of which rigid bars hold together: index 3."""
    K = sps.diags([-1., 2.2, -1.], [-1, 0, 1], (n, n)).toarray()
    M, D = np.diag(np.linspace(1, 2, n)), 0.3 * K + np.diag(0.2 * (np.arange(n) % 3))
    G = np.array([np.eye(n)[j] - 0.7 * np.eye(n)[j + 2] for j in range(1, n - 2, 7)])
    B, C, N = np.eye(n, 1, -1), np.eye(n)[[0, 4]], spla.null_space(G)
    A, b, c, _, E = first_order(M, D, K, B, C)
    A = sps.bmat([[A, -np.vstack([0 * G.T, G.T])], [np.hstack([G, 0 * G]), None]])
    matrices = A, np.pad(b, ((0, len(G)), (0, 0))), np.pad(c, ((0, 0), (0, len(G)))), sps.block_diag([E, 0 * G @ G.T])
    proper = first_order(N.T @ M @ N, sps.csr_matrix(N.T @ D @ N), N.T @ K @ N, N.T @ B, C @ N)
    return Case(matrices, LTIModel.from_matrices(*proper), [np.zeros((2, 1))])


def lumped_beam(elements):
    """Return `M`, `D`, `K`, `B` and `C` of a beam whose rotations have no mass. A torque acts on one of them."""
    K = beam(np.full(elements, 1 / elements))[1]
    M = sps.diags(np.tile([0.785 / elements, 0], elements), format='csc')
    deflections = sps.diags(np.tile([1., 0], elements))
    D = 1e-3 * deflections @ K @ deflections / elements**2
    return M, D, K, np.eye(2 * elements)[:, -1:], np.eye(2 * elements)[-2:]


def massless_rotations(elements):
    M, D, K, B, C = lumped_beam(elements)
    A, b, c, _, E = first_order(M, D, K, B, C)
    K, kept, dropped = K.toarray(), slice(0, None, 2), slice(1, None, 2)
    X, Y = (np.linalg.solve(K[dropped, dropped], Z) for Z in (K[dropped, kept], B[dropped]))
    proper = first_order(M[kept, kept], D[kept, kept], K[kept, kept] - K[kept, dropped] @ X,
                         B[kept] - K[kept, dropped] @ Y, C[:, kept] - C[:, dropped] @ X)
    return Case((A, b, c, E), LTIModel.from_matrices(*proper), [C[:, dropped] @ Y], 300.)


def weierstrass(rng, n, chains):
    """Return a pencil in Weierstrass form, with `n` finite eigenvalues and nilpotent blocks of these sizes."""
    inputs, outputs = rng.integers(1, 4, 2)
    A, B, C = random_matrices(rng.integers(2**31), n, inputs, outputs, shift=rng.uniform(-2, 0))
    N = spla.block_diag(*(np.eye(size, k=1) * rng.uniform(0.3, 2) for size in chains))
    b, c = rng.normal(size=(len(N), inputs)), rng.normal(size=(outputs, len(N)))
    if rng.random() < 0.4:  # no derivative of the input shows
        b[N.any(axis=0)] = 0
    matrices = spla.block_diag(A, np.eye(len(N))), np.vstack([B, b]), np.hstack([C, c]), spla.block_diag(np.eye(n), N)
    return Case(matrices, lti(A, B, C), [-c @ np.linalg.matrix_power(N, k) @ b for k in range(max(chains))])


def mixing(rng, n, condition):
    """Return a dense matrix with this condition number."""
    U, V = (spla.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return U * np.geomspace(1, condition, n) @ V


def sparse_mixing(rng, n):
    """Return a product of a few row operations."""
    X = np.eye(n)
    for i, j in rng.integers(n, size=(n // 2, 2)):
        X[i] += (i != j) * rng.normal() * X[j]
    return X


def random_descriptor(rng):
    """Return a pencil of index 1 to 3 that is mixed densely, sparsely or not at all, and in other units."""
    index = rng.integers(1, 4)
    case = weierstrass(rng, rng.integers(3, 16), [index, *rng.integers(1, index + 1, rng.integers(4))])
    n, kind = len(case.matrices[1]), rng.integers(4)
    if kind:
        case = case.transformed(*(sparse_mixing(rng, n) if kind == 1 else mixing(rng, n, 10**rng.uniform(0, 1.5))
                                  for _ in range(2)))
    case, rate = case.shuffled(rng, rng.choice([0, 4])), 10.**rng.choice([0, -3, 7])
    (A, B, C, E), (a, b, c, _, _) = case.matrices, case.proper.to_matrices()
    polynomial = [P / rate**k for k, P in enumerate(case.polynomial)]
    return Case((A, B, C, E / rate), lti(a * rate, b * rate, c), polynomial, rate)
