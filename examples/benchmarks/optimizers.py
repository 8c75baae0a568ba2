"""Refine one start with FHIRKA and with SciPy's Levenberg-Marquardt, both by variable projection.

    python examples/benchmarks/optimizers.py [DATA_FOLDER]
"""

import warnings
from time import perf_counter

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import pymor_tl as tl
from models import argument_parser, available, graded_rule, load

CASES = [('penzl', 0.1, 10), ('beam', 1, 15), ('iss', 2.5, 20), ('rail1357', 100, 20)]


def scipy_fit(fom, tau, start):
    """Return the model that MINPACK reaches over poles and input directions, with Kaufman's analytic Jacobian."""
    times, weights = graded_rule(0, tau, panels=16, octaves=8)
    roots = np.sqrt(weights)[:, None]
    target = (roots[:, None] * tl.impulse_response(fom, times)).transpose(0, 2, 1).reshape(-1, fom.dim_output)
    poles, X = spla.eig(start.A.matrix)
    data = np.column_stack([poles, spla.solve(X, start.B.matrix)])[poles.imag >= 0]
    pair, ports = data[:, 0].imag > 0, np.eye(fom.dim_input)

    def fit(x):
        z = x[:data.size].reshape(data.shape) + 0j
        z[pair] += 1j * x[data.size:].reshape(-1, data.shape[1])
        modes = roots * np.exp(np.minimum(np.outer(times, z[:, 0].real), 300) + 1j * np.outer(times, z[:, 0].imag))
        columns = spla.khatri_rao(modes, z[:, 1:].T)
        Q, R = spla.qr(np.hstack([columns.real, -columns.imag[:, pair]]), mode='economic')
        real = spla.solve_triangular(R, Q.T @ target)
        c = real[:len(z)] + 0j
        c[pair] += 1j * real[len(z):]
        return z, modes, Q, c

    def residual(x):
        Q = fit(x)[2]
        return (Q @ (Q.T @ target) - target).ravel()

    def jacobian(x):
        z, modes, Q, c = fit(x)
        U = np.stack([spla.khatri_rao(modes * times[:, None], z[:, 1:].T),
                      *(np.kron(modes, port[:, None]) for port in ports)], axis=2)
        J = np.einsum('ikj,kl->ilkj', U - np.tensordot(Q, np.tensordot(Q.T, U, 1), 1), c).reshape(-1, *z.shape)
        return np.hstack([J.real.reshape(len(J), -1), -J.imag[:, pair].reshape(len(J), -1)])

    x = least_squares(residual, np.append(data.real, data[pair].imag), jacobian, method='lm', x_scale='jac',
                      ftol=1e-14, xtol=1e-14, gtol=1e-14, max_nfev=500).x
    z, _, _, c = fit(x)
    real, imag = np.diag(z[:, 0].real), np.diag(z[:, 0].imag)
    return LTIModel.from_matrices(np.block([[real, -imag[:, pair]], [imag[pair], real[pair][:, pair]]]),
                                  np.vstack([z[:, 1:].real, z[pair, 1:].imag]), np.vstack([c.real, -c[pair].imag]).T)


def our_fit(fom, tau, start):
    return tl.FHIRKAReductor(fom, tau).reduce(start)


if __name__ == '__main__':
    folder = argument_parser(__doc__).parse_args().folder
    set_log_levels({'pymor': 'ERROR'})
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    threadpool_limits(1)
    print(f'{"model, τ, r":20}{"optimizer":10}{"seconds":>9}{"error":>11}{"defect":>9}')
    for name, tau, order in available(folder, CASES):
        fom = load(folder, name)
        start = tl.TLBTReductor(fom, tau).reduce(order, projection='sr')
        tl.h2_norm(fom, tau)
        for label, optimizer in (('SciPy', scipy_fit), ('ours', our_fit)):
            begin = perf_counter()
            rom = optimizer(fom, tau, start)
            print(f'{f"{name}, {tau}, {order}":20}{label:10}{perf_counter() - begin:9.1f}'
                  f'{tl.h2_error(fom, rom, tau, relative=True):11.3e}{tl.optimality(fom, rom, tau).worst:9.1e}')
