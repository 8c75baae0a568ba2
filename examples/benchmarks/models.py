"""The models of the benchmarks and the tests, with exact responses where there are any."""

import argparse
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.examples import penzl_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy.io import loadmat
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

# The sides of the two sources and the two sensors of the grid model, along ξ₁ and ξ₂.
SOURCES = [((0.2, 0.4), (0.2, 0.4)), ((0.2, 0.4), (0.6, 0.8))]
SENSORS = [((0.5, 0.7), (0.2, 0.5)), ((0.6, 0.8), (0.5, 0.8))]


class MissingFileError(FileNotFoundError):
    """A model is not in the data folder, or there is no such folder."""


def data_file(folder, name):
    """Return the file of that name in `folder` or its subfolder `data`."""
    for path in (Path(folder) / name, Path(folder) / 'data' / name) if folder else ():
        if path.exists():
            return path
    where = f'is not in {folder}' if folder else 'needs a data folder'
    raise MissingFileError(f'{name} {where}. docs/benchmarks.md says where it is published.')


@cache
def is_available(folder, name):
    """Tell whether a model can be loaded. If not, say once that its rows are skipped."""
    try:
        return name == 'penzl' or bool(data_file(folder, f'{name}.mat'))
    except MissingFileError as error:
        print(f'Skipping the rows of {name}: {error}', flush=True)
        return False


def available(folder, cases):
    """Return the cases whose model, named by their first entry, can be loaded."""
    return [case for case in cases if is_available(folder, case[0])]


def argument_parser(description):
    """Return the parser of a benchmark script, which takes an optional data folder."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('folder', nargs='?', default=os.environ.get('PYMOR_TL_DATA'),
                        help='the folder with the models, by default $PYMOR_TL_DATA; missing ones are skipped')
    return parser


def read_matrices(folder, name):
    """Return the matrices of a benchmark model by their keys."""
    # SciPy 1.18 warns of the default for sparse matrices, and 1.12 has no argument for it.
    with warnings.catch_warnings(action='ignore', category=DeprecationWarning):
        return loadmat(data_file(folder, f'{name}.mat'))


def load(folder, name):
    """Return a benchmark model by its name."""
    if name == 'penzl':
        return penzl_example()
    matrices = read_matrices(folder, name)
    if 'K' in matrices:
        return SecondOrderModel.from_matrices(*(matrices[key] for key in ('M', 'E', 'K', 'B', 'Cp')))
    return LTIModel.from_mat_file(data_file(folder, f'{name}.mat'))


def viscous_concrete(folder, ports=None):
    """Return `concrete` with viscous damping in place of the hysteretic one, and perhaps with more ports.

    These are at every tenth of the heaviest unknowns.
    """
    M, E, K, B, C = map(read_matrices(folder, 'concrete').get, ('M', 'E', 'K', 'B', 'Cp'))
    if ports:
        B = np.eye(M.shape[0])[:, np.argsort(-M.diagonal(), kind='stable')[:10 * ports:10]]
        C = B.T
    return SecondOrderModel.from_matrices(M, E + 4e-4 * K.real, K.real, B, C)


def collocated_plate(clamped=True, velocities=False, cells=(16, 10)):
    """Return an aluminium plate of 0.4 m × 0.25 m × 2 mm with two collocated ports, and a dashpot at the second."""
    from skfem import Basis, BilinearForm, ElementTriMorley, MeshTri
    from skfem.helpers import dd, ddot, trace

    rigidity = 70e9 * 2e-3**3 / (12 * (1 - 0.33**2))
    mesh = MeshTri.init_tensor(np.linspace(0, 0.4, cells[0] + 1), np.linspace(0, 0.25, cells[1] + 1))
    basis = Basis(mesh, ElementTriMorley())
    free = basis.complement_dofs(basis.get_dofs(lambda x: clamped & (x[0] == 0)))
    mass = BilinearForm(lambda u, v, _: 2700 * 2e-3 * u * v)
    bending = BilinearForm(lambda u, v, _: rigidity * (0.67 * ddot(dd(u), dd(v)) + 0.33 * trace(dd(u)) * trace(dd(v))))
    M, K = (form.assemble(basis)[free][:, free] for form in (mass, bending))
    C = basis.probes(np.array([[0.4, 0.25], [0.25, 0.05]])).toarray()[:, free]
    E = 2 * M + 4e-6 * K + 0.5 * sps.csc_array(C[1:]).T @ sps.csc_array(C[1:])
    return SecondOrderModel.from_matrices(M, sps.csc_array(E), K, C.T, *((0 * C, C) if velocities else (C,)))


def frequency_response(model, frequencies):
    """Return the transfer function of a model of sparse matrices, from one LU factorization for each frequency."""
    if isinstance(model, SecondOrderModel):
        M, E, K, B, C = (operator.matrix for operator in (model.M, model.E, model.K, model.B, model.Cp))
    else:
        A, B, C, _, E = model.to_matrices()
        M, E, K = 0 * A, sps.identity(model.order) if E is None else E, -A
        B = B.toarray() if sps.issparse(B) else B
    with threadpool_limits(1):  # threads only slow SuperLU down
        return np.array([C @ splu(sps.csc_array(K + s * E + s**2 * M)).solve(B + 0j) for s in 1j * frequencies])


def _grid_factors(points):
    h = 1 / (points + 1)
    grid = h * np.arange(1, points + 1)
    diffusion = sps.diags([1., -2., 1.], [-1, 0, 1], (points, points)) / h**2
    convection = sps.diags([-1., 1.], [-1, 1], (points, points)) / (2 * h)
    for axis, A in enumerate([diffusion - 10 * convection, diffusion]):
        B, C = (np.array([(box[axis][0] <= grid) & (grid <= box[axis][1]) for box in boxes], dtype=float)
                for boxes in (SOURCES, SENSORS))
        yield A, B.T, C / C.sum(axis=1, keepdims=True)


def convection_diffusion(points):
    """Return Δx - 10 ∂x/∂ξ₁ on the unit square, of order `points**2`, with box sources and box averages."""
    (A1, B1, C1), (A2, B2, C2) = _grid_factors(points)
    return LTIModel.from_matrices(sps.kronsum(A2, A1, format='csc'), spla.khatri_rao(B1, B2),
                                  spla.khatri_rao(C1.T, C2.T).T)


def convection_diffusion_response(points, times):
    """Return the exact impulse response of that model: the product of two 1D responses."""
    return _product_response(_grid_factors(points), times)


def _product_response(factors, times):
    response = 1
    for A, B, C in factors:
        below, above = A.diagonal(-1), A.diagonal(1)
        d = np.cumprod(np.append(1, np.sqrt(below / above)))
        rates, Q = spla.eigh_tridiagonal(A.diagonal(), np.sqrt(below * above))
        response = response * np.einsum('ik,tk,kj->tij', C * d @ Q, np.exp(np.outer(times, rates)), Q.T / d @ B,
                                        optimize=True)
    return response


def _cube_factors(points):
    h = 1 / (points + 1)
    grid = h * np.arange(1, points + 1)
    for axis in range(3):
        B, C = (np.array([(box[axis][0] <= grid) & (grid <= box[axis][1]) for box in boxes], dtype=float)
                for boxes in ([(*box, (0.3, 0.6)) for box in SOURCES], [(*box, (0.4, 0.7)) for box in SENSORS]))
        yield sps.diags([1., -2., 1.], [-1, 0, 1], (points, points)) / h**2, B.T, C / C.sum(axis=1, keepdims=True)


def cube(points):
    """Return the heat equation on the unit cube, of order `points**3`, with box sources and box averages."""
    (A, B1, C1), (_, B2, C2), (_, B3, C3) = _cube_factors(points)
    B, Ct = (spla.khatri_rao(X, spla.khatri_rao(Y, Z)) for X, Y, Z in ((B1, B2, B3), (C1.T, C2.T, C3.T)))
    return LTIModel.from_matrices(sps.kronsum(sps.kronsum(A, A), A, format='csc'), B, Ct.T)


def cube_response(points, times):
    """Return the exact impulse response of that model: the product of three 1D responses."""
    return _product_response(_cube_factors(points), times)


def tetrahedra(points):
    """Return Δx - 10 ∂x/∂ξ₁ on the unit cube in linear elements of scikit-fem, with `points**3` unknowns."""
    from skfem import Basis, BilinearForm, ElementTetP1, MeshTet
    from skfem.helpers import dot, grad

    basis = Basis(MeshTet.init_tensor(*3 * [np.linspace(0, 1, points + 2)]), ElementTetP1(), intorder=2)
    free = basis.complement_dofs(basis.get_dofs())
    E, A = (BilinearForm(form).assemble(basis)[free][:, free].tocsc() for form in (
        lambda u, v, _: u * v, lambda u, v, _: -dot(grad(u), grad(v)) - 10 * grad(u)[0] * v))
    x = basis.doflocs[:, free].T
    B, C = (E @ np.array([((np.array([*box, side]).T[0] <= x) & (x <= np.array([*box, side]).T[1])).all(axis=1)
                          for box in boxes]).T for boxes, side in ((SOURCES, (0.3, 0.6)), (SENSORS, (0.4, 0.7))))
    return LTIModel.from_matrices(A, B, (C / C.sum(axis=0)).T, None, E)


def chain(masses, damping=0.01, sensor=50):
    """Return unit masses on unit springs, of order `2 * masses`: a force on the first, the position of another."""
    identity = sps.identity(masses)
    K = sps.diags([-1., 2., -1.], [-1, 0, 1], (masses, masses))
    A = sps.bmat([[None, identity], [-K, -damping * (identity + K)]], format='csc')
    return LTIModel.from_matrices(A, np.eye(2 * masses, 1, -masses), np.eye(1, 2 * masses, sensor))


def ladder(order):
    """Return an RLC ladder with unit inductances and capacitances, driven and measured at one end."""
    A = sps.diags([-np.ones(order - 1), -0.2 * (np.arange(order) % 2), np.ones(order - 1)], [-1, 0, 1], format='csc')
    return LTIModel.from_matrices(A, np.eye(order, 1), np.eye(1, order))


def rod(order=300):
    """Return a rod that is heated at one end, and measured there and in the middle."""
    A = order**2 * sps.diags([1., -2., 1.], [-1, 0, 1], (order, order), format='lil')
    A[0, 0] = -order**2
    return LTIModel.from_matrices(A.tocsc(), order * np.eye(order, 1), np.eye(order)[[0, order // 2]])


def stokes(cells):
    """Return Stokes flow in the unit square on a staggered grid, with about `3 * cells**2` unknowns.

    A force in each direction acts on a box. The outputs are the mean velocities over another. One pressure is fixed.
    """
    h, (inner, outer) = 1 / cells, (sps.identity(size) for size in (cells - 1, cells))
    along = sps.diags([1., -2., 1.], [-1, 0, 1], inner.shape) / h**2
    across = sps.diags([1., -2., 1.], [-1, 0, 1], outer.shape).tolil() / h**2
    across[0, 0] = across[-1, -1] = -3 / h**2
    slope = sps.diags([-1., 1.], [0, 1], (cells - 1, cells)) / h
    laplacian = sps.block_diag([sps.kronsum(across, along), sps.kronsum(along, across)])
    gradient = sps.vstack([sps.kron(slope, outer), sps.kron(outer, slope)]).tocsc()[:, 1:]
    A = sps.bmat([[laplacian, -gradient], [-gradient.T, None]], format='csc')
    E = sps.diags(1. * (np.arange(A.shape[0]) < laplacian.shape[0]), format='csc')
    faces, centres = h * np.arange(1, cells), h * (np.arange(cells) + 0.5)
    B, C = (spla.block_diag(*(np.kron((box[0][0] <= x) & (x <= box[0][1]), (box[1][0] <= y) & (y <= box[1][1]))
                              for x, y in ((faces, centres), (centres, faces)))) for box in (SOURCES[0], SENSORS[0]))
    B, C = (np.pad(1. * X, ((0, 0), (0, gradient.shape[1]))) for X in (B, C))
    return LTIModel.from_matrices(A, B.T, C / C.sum(axis=1, keepdims=True), None, E)


def graded_rule(start, end, panels=40, octaves=30):
    """Return Gauss nodes and weights on equal panels, the first of them refined towards `start`."""
    ends = np.linspace(0, end - start, panels + 1)
    ends = start + np.concatenate([[0], ends[1] / 2.**np.arange(octaves, 0, -1), ends[1:]])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def damped_chain(masses=100):
    """Return a chain of unequal masses with two dashpots. A force acts on the first, and two positions are measured."""
    M = sps.diags(1 + np.arange(masses) % 3 / 2, format='csc')
    K = 4 * sps.diags([-1., 2., -1.], [-1, 0, 1], (masses, masses), format='csc')
    dashpots = sps.diags(1. * np.isin(np.arange(masses), [3 * masses // 10, 7 * masses // 10]), format='csc')
    return SecondOrderModel.from_matrices(M, 0.02 * (M + K) + dashpots, K, np.eye(masses, 1),
                                          np.eye(masses)[[0, masses // 2 - 1]])
