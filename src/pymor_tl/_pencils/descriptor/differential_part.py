"""The scaling of a descriptor system, under which a Galerkin projection acts on its differential states alone."""

import numpy as np
import scipy.sparse as sps

from pymor_tl._dense.linalg import nonzero, row_norms
from pymor_tl._pencils.descriptor.expansion import LaurentExpansion
from pymor_tl._pencils.descriptor.regularity import EquilibratedLU
from pymor_tl._pencils.matching import heaviest_matching
from pymor_tl._pencils.matrices import Matrices
from pymor_tl._pencils.scaling import Scaling, first_order_scaling, scaled

# The scale of algebraic states and equations. It is so large that they vanish from every inner product, while each
# vector still holds them to full relative accuracy.
_ALGEBRAIC_SCALE = 2.**166
_SAMPLES = 4  # The number of random vectors from which the norms of the rows and columns are estimated.
_UNBALANCED = 8  # That estimate is rough, so a state is rescaled only if its row and column differ by this factor.
_WORTHWHILE = 1.5  # Balancing goes on while it promises to lower the norm of the matrix by this factor.
_MAX_SWEEPS = 12  # The largest number of sweeps.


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
        scaling = first_order_scaling(A11, B[equations], C[:, states], E11, slowest_rate)
        new_order[states] = equations[scaling.order]
        rows[equations[scaling.order]] = scaling.rows
        columns[states] = scaling.columns
        d = _balancing(A, expansion, states, scaling.columns, slowest_rate)
        rows[new_order[states]] /= d
        columns[states] *= d
    new_order[new_order < 0] = np.setdiff1d(np.arange(order), equations)
    # Other rows and columns of E depend on these, and get their size.
    row_sums = abs(E) @ columns
    column_sums = abs(E).T @ np.abs(rows)
    rows, columns = (np.where(scales != 0, scales, np.where(sums > 0, 1 / nonzero(sums), _ALGEBRAIC_SCALE))
                     for scales, sums in ((rows, row_sums), (columns, column_sums)))
    return Scaling(new_order, rows[new_order], columns)


def _balancing(A: sps.csr_array, expansion: LaurentExpansion, states: np.ndarray, state_scales: np.ndarray,
               slowest_rate: float) -> np.ndarray:
    """Return factors that balance `Φ A`, by the Krylov balancing of Chen and Demmel.

    Unlike the differential block of `A`, that matrix includes the couplings through algebraic states. Without this
    step, round-off spoils the fast projection of a power system, and the accurate one takes several times as long.
    """
    rng = np.random.default_rng(0)
    d = np.ones(len(states))
    Z = np.zeros((A.shape[0], _SAMPLES))
    for _ in range(_MAX_SWEEPS):
        scales = (state_scales * d)[:, None]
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
    # With the equilibration of J, a state that an algebraic equation determines has small entries in E.
    equations = heaviest_matching(scaled(abs(E), J.rows.ravel(), J.columns.ravel()).T)
    states = np.flatnonzero(equations >= 0)
    return equations[states], states
