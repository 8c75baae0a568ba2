"""The partial fractions of a small model."""

from typing import Any, NamedTuple

import numpy as np

from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.partial_fractions import partial_fractions
from pymor_tl._dense.port_weights import UNWEIGHTED
from pymor_tl._models.validation import Model, first_order_model, parse_mu
from pymor_tl._pencils.assembly import pencil_of
from pymor_tl._pencils.matrices import model_matrices, thin_matrix
from pymor_tl._surrogates.compression import polynomial_part
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.public import FrequencyBand, as_window
from pymor_tl.settings import limits


class PolesAndResidues(NamedTuple):
    """The terms of `G(s) = Σ residues[k] / (s - poles[k]) + feedthrough`."""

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
    return PolesAndResidues(*partial_fractions(A, B, C, shift=model.sampling_time > 0), D)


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


def _typical_rate(model: Any, mu: Any) -> float:
    """Return a frequency for which the states are scaled."""
    matrices = model_matrices(model, mu, True) if model.order and not model.sampling_time else None
    if matrices is None:
        return 1.
    return float(abs(matrices.A).max() / (abs(matrices.mass).max() or 1)) or 1.
