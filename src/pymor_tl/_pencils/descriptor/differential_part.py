"""Units in which a Galerkin projection of a descriptor system is one of its differential states."""

import numpy as np
import scipy.sparse as sps

from pymor_tl._dense.linalg import nonzero, row_norms
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from pymor_tl._pencils.descriptor.regularity import EquilibratedLU
from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.scaling import Scaling, first_order_scaling, scaled

# The unit of an algebraic state or equation. It is so large that no inner product sees them, though each vector
# still carries them to full relative accuracy.
_WEIGHTLESS = 2.**166
# The norms of rows and columns are estimated from so many random vectors. That is rough, so a state is rescaled only if
# they differ by the second factor, and only while balancing promises to lower the norm of the whole by the third.
_SAMPLES, _UNBALANCED, _WORTHWHILE, _MAX_SWEEPS = 4, 8, 1.5, 12


def descriptor_scaling(matrices: Matrices, expansion: LaurentExpansion, slowest_rate: float) -> Scaling:
    """Pair each differential equation with a state, and scale that part as a model with a regular `E`."""
    A, B, C, E = matrices
    A = sps.csr_array(A)
    E = sps.csr_array(E)
    order = len(B)
    equations, states = _differential_part(E, expansion.inverse)
    new_order = np.full(order, -1)
    rows = np.zeros(order)
    columns = np.zeros(order)
    if len(states):
        A11, E11 = (X[equations][:, states] for X in (A, E))
        units = first_order_scaling(A11, B[equations], C[:, states], E11, slowest_rate)
        new_order[states] = equations[units.order]
        rows[equations[units.order]] = units.rows
        columns[states] = units.columns
        d = _balancing(A, expansion, states, units.columns, slowest_rate)
        rows[new_order[states]] /= d
        columns[states] *= d
    new_order[new_order < 0] = np.setdiff1d(np.arange(order), equations)
    # Other rows and columns of E depend on these, and get their size.
    row_sums = abs(E) @ columns
    column_sums = abs(E).T @ np.abs(rows)
    rows, columns = (np.where(units != 0, units, np.where(sums > 0, 1 / nonzero(sums), _WEIGHTLESS))
                     for units, sums in ((rows, row_sums), (columns, column_sums)))
    return Scaling(new_order, rows[new_order], columns)


def _balancing(A: sps.csr_array, expansion: LaurentExpansion, states: np.ndarray, units: np.ndarray,
               slowest_rate: float) -> np.ndarray:
    """Balance `Φ A`, which also holds the couplings through algebraic states. It is known by its products alone.

    This is the Krylov balancing of Chen and Demmel.
    """
    rng = np.random.default_rng(0)
    d = np.ones(len(states))
    Z = np.zeros((A.shape[0], _SAMPLES))
    for _ in range(_MAX_SWEEPS):
        scales = (units * d)[:, None]
        signs = rng.choice([-1., 1.], (len(states), _SAMPLES)) / np.sqrt(_SAMPLES)
        Z[states] = signs * scales
        rows = row_norms(expansion.coefficient(A @ Z, -1)[states] / scales) + slowest_rate
        Z[states] = signs / scales
        columns = row_norms((A.T @ expansion.T.coefficient(Z, -1))[states] * scales) + slowest_rate
        if not rows @ rows + columns @ columns > 2 * _WORTHWHILE**2 * (rows @ columns):
            break
        ratios = nonzero(rows) / nonzero(columns)
        d *= np.where(np.maximum(ratios, 1 / ratios) > _UNBALANCED, ratios**0.25, 1)
    return d


def _differential_part(E: sps.csr_array, J: EquilibratedLU) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of a largest square part of `E` that has a full matching, and a heavy one."""
    # In the units of J, a state that an algebraic equation holds is light in E.
    equations = heaviest_matching(scaled(abs(E), J.rows.ravel(), J.columns.ravel()).T)
    states = np.flatnonzero(equations >= 0)
    return equations[states], states
