"""The values of a transfer function at single points. Each may take a large solve, so all are cached."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction
from pymor.parameters.base import Mu

from pymor_tl._base.vectors import columns
from pymor_tl._pencils.solvers.model_solvers import ModelSolvers


class TransferFunctionValues:
    """A cached function of `s` or `z`. It does not refer to its model, and so can be cached beside that."""

    def __init__(self, function: Callable[[complex], np.ndarray], shape: tuple[int, int], D: np.ndarray | None) -> None:
        self._function = function
        self.shape = shape
        self.D = D
        """The model's own feedthrough, if it has one."""
        self._known: dict[complex, np.ndarray] = {}

    @classmethod
    def of_function(cls, model: TransferFunction, mu: Mu) -> TransferFunctionValues:
        function = partial(model.tf, mu=mu) if model.parametric else model.tf
        return cls(function, (model.dim_output, model.dim_input), None)

    @classmethod
    def of_operators(cls, model: LTIModel, mu: Mu) -> TransferFunctionValues:
        """Evaluate a model with complex matrices by solves.

        The reduced model is real, and keeps the real part of `D`.
        """
        solves = ModelSolvers.of(model, mu)
        B = columns(model.B, mu)
        C = model.C
        D = columns(model.D, mu).to_numpy()

        def function(s: complex) -> np.ndarray:
            try:
                return C.apply(solves.shifted(s - solves.origin)(B), mu=mu).to_numpy() + D
            except InversionError:
                return np.full(D.shape, np.inf)

        return cls(function, D.shape, D.real)

    def __len__(self) -> int:
        return len(self._known)

    def at(self, s: complex) -> np.ndarray:
        """Return a value, which may not be finite."""
        if s not in self._known:
            value = np.array(self._function(np.complex128(s)), dtype=complex)
            if value.shape != self.shape and not value.size == np.prod(self.shape) == max(self.shape):
                raise ValueError(f'The transfer function must return the shape {self.shape} of its outputs and inputs, '
                                 f'but gives {value.shape} at s = {s:.6g}.')
            self._known[s] = value.reshape(self.shape)
        return self._known[s]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return finite values, indexed by point, output and input."""
        for s in points:
            if not np.isfinite(self.at(s)).all():
                raise ValueError(f'The transfer function is NaN or inf at s = {s:.6g}. It must be finite there.')
        return np.array(list(map(self.at, points)))
