"""The rational fits of one set of samples, by increasing order."""

import threading
from collections.abc import Callable
from itertools import islice

import numpy as np

from pymor_tl._samples.fitting.basis_functions import FittingBasis
from pymor_tl._samples.fitting.vector_fitting import RationalFit, fitting_rounds


class FitSequence:
    """Fits of increasing order, up to the highest that the samples support. They are computed when they are needed."""

    def __init__(self, basis_set: FittingBasis) -> None:
        self.basis_set = basis_set
        self._rounds: list[tuple[int, RationalFit]] = []
        self._further = fitting_rounds(basis_set, np.zeros(0), RationalFit.prediction_error)
        self._is_growing = False
        self._lock = threading.RLock()

    def within(self, error: float) -> RationalFit:
        """Return the first fit with at most this relative residual, or else the last."""
        return self._until(lambda _, fit: fit.error <= error)[-1]

    def up_to(self, order: int) -> list[RationalFit]:
        """Return the fits that are found by the first round that tries at least this order. The last is the best."""
        return list(dict.fromkeys(self._until(lambda tried, _: tried >= order)))

    def _until(self, is_enough: Callable[[int, RationalFit], bool]) -> list[RationalFit]:
        with self._lock:
            if self._is_growing:  # An interrupt has closed the generator, so it is started again.
                self._further = islice(fitting_rounds(self.basis_set, np.zeros(0), RationalFit.prediction_error),
                                       len(self._rounds), None)
            self._is_growing = True
            while not any(is_enough(*known) for known in self._rounds) and (new := next(self._further, None)):
                self._rounds.append(new)
            self._is_growing = False
            count = next((k + 1 for k, known in enumerate(self._rounds) if is_enough(*known)), len(self._rounds))
            return [fit for _, fit in self._rounds[:count]]
