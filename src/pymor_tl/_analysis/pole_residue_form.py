"""The partial fractions of a small model."""

from typing import Any, NamedTuple

import numpy as np

from pymor_tl._analysis.arrays import standard_form
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.partial_fractions import partial_fractions
from pymor_tl._models.validation import Model, first_order_model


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
    PolesAndResidues
        The `n` finite poles are complex and sorted by their magnitude, with both of each conjugate pair. The
        residues have the shape `(n, outputs, inputs)`, and the rank 1.
    """
    model = first_order_model(model, 'model')
    A, B, C, D, _ = standard_form(model, mu, 'poles_and_residues')
    if not len(A):
        return PolesAndResidues(np.zeros(0, dtype=complex), np.zeros((0, *D.shape), dtype=complex), D)
    return PolesAndResidues(*partial_fractions(A, B, C, shift=model.sampling_time > 0), D)
