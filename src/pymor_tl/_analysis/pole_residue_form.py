"""The partial fractions of a small model."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.linalg import EPS, row_norms
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._dense.system import solve
from pymor_tl._models.validation import Model, first_order_model, parse_mu
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.matrices import model_matrices, thin_matrix
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.state_space_source import polynomial_part
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.public import FrequencyBand, as_window
from pymor_tl.settings import limits

_WELL_CONDITIONED = 1e4  # A pole with a smaller condition number has a residue of its own, even if it is repeated.
_SCATTER = 100  # An ill-conditioned pole is defective if another lies within this multiple of its error bound.


class PolesAndResidues(NamedTuple):
    """The terms of `G(s) = Σ residues[k] / (s - poles[k]) + feedthrough`. Pickles name this class and its module."""

    poles: np.ndarray
    residues: np.ndarray
    feedthrough: np.ndarray


@entry_point
def poles_and_residues(model: Model, mu: Any = None) -> PolesAndResidues:
    """Return the partial fractions `G(s) = Σ residues[k] / (s - poles[k]) + feedthrough` of a small model.

    A model with a defective pole, which needs terms in `1 / (s - pole)²`, is a `ValueError`.

    Parameters
    ----------
    model
        A model with real matrices, such as the result of a reductor. In discrete time, `z` takes the place of `s`.
    mu
        Parameter values.

    Returns
    -------
    A named tuple `(poles, residues, feedthrough)`. The `n` finite poles are complex and sorted by their magnitude, with
    both of each conjugate pair. The residues have the shape `(n, outputs, inputs)`, and the rank 1.
    """
    model = first_order_model(model, 'model')
    mu = parse_mu(mu, model)
    if model.order > (most := limits().dense_size):
        raise ValueError(f'poles_and_residues takes a model with up to {most} states, not {model.order}. Reduce it '
                         "first, or raise 'pymor_tl.settings.limits.max_size'.")
    A, B, C, D = _standard_form(model, mu)
    if not len(A):
        return PolesAndResidues(np.zeros(0, dtype=complex), np.zeros((0, *D.shape), dtype=complex), D)
    A, B, C = _balanced(A, B, C)
    poles, X = spla.eig(A)
    Y = solve(X + 0j, np.eye(len(A)) + 0j)
    _check_simple(A, poles, X, Y, model.sampling_time > 0)
    residues = (C @ X).T[:, :, None] * (Y @ B)[:, None]
    residues = np.where((poles.imag == 0)[:, None, None], residues.real, residues)
    poles = poles + (model.sampling_time > 0)
    order = np.lexsort((-poles.imag, np.abs(poles)))
    return PolesAndResidues(poles[order], residues[order], D)


def _standard_form(model: Any, mu: Any) -> list[np.ndarray]:
    """Return `A`, `B`, `C` and `D` with `E = I`, and without algebraic states. In discrete time `A` is less `I`."""
    scope = Scope(as_window(FrequencyBand(_typical_rate(model, mu)), model.sampling_time))
    pencil = pencil_of(model, mu, model.order, scope.rates)
    if pencil.is_descriptor and pencil.split is None:
        raise ValueError('The algebraic equations of the model could not be split off, so its poles are not known.')
    D = polynomial_part(model, mu, pencil, UNWEIGHTED)
    if D.degree:
        raise ValueError('The transfer function of the model grows with the frequency, so it is no sum of partial '
                         'fractions and a feedthrough.')
    if not (model.order and pencil.dimension):
        return [np.zeros((0, 0)), thin_matrix(model.B, mu, 'B'), thin_matrix(model.C, mu, 'C'), D.constant]
    form = pencil.dense()
    system = ProjectedSurrogate.of(form.matrices, pencil, form.combine).system
    return [system.A, system.B, system.C, D.constant]


def _balanced(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale the states so that each weighs as much in `B` as in `C`, and then as far as the balance of `A` needs.

    If `A` is nearly triangular, it is balanced for a wide range of scales, and most of those lose digits of residues.
    """
    ratios = row_norms(B) / row_norms(C.T)
    has_both = np.isfinite(ratios) & (ratios > 0)
    exponents = np.log2(ratios) / 2
    scales = 2**np.round(np.where(has_both, exponents, exponents[has_both].mean() if has_both.any() else 0))
    A, (further, _) = spla.matrix_balance(A * scales / scales[:, None], permute=False, separate=True)
    scales = scales * further
    return A, B / scales[:, None], C * scales


def _typical_rate(model: Any, mu: Any) -> float:
    """Return a frequency for which the states are scaled."""
    matrices = model_matrices(model, mu, True) if model.order and not model.sampling_time else None
    if matrices is None:
        return 1.
    return float(abs(matrices.A).max() / (abs(matrices.mass).max() or 1)) or 1.


def _check_simple(A: np.ndarray, poles: np.ndarray, X: np.ndarray, Y: np.ndarray, shift: float) -> None:
    """Raise if a pole is defective to within round-off. `X` and `Y` hold the right and the left eigenvectors."""
    conditions = np.nan_to_num(row_norms(Y) * row_norms(X.T), nan=np.inf)
    bounds = np.nan_to_num(EPS * np.sum(np.abs(Y) * (np.abs(A) @ np.abs(X)).T, axis=1), nan=np.inf)
    gaps = (np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))).min(axis=1)
    is_defective = (conditions > _WELL_CONDITIONED) & (gaps <= _SCATTER * bounds)
    if is_defective.any():
        pole = np.real_if_close(poles[is_defective][0] + shift)
        raise ValueError(f'The pole {pole:.4g} of the model is defective: it is repeated, with too few eigenvectors. '
                         'Its terms have higher powers of 1 / (s - pole), so there is no pole-residue form.')
