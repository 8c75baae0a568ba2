"""Distinguishes the poles of the model from spurious poles of a projection, which move from one iteration to the next.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.time_domain import LARGEST_EXPONENT
from pymor_tl._surrogates.poles.hidden_modes import MODEL_ROUNDINGS, ClusterContribution, without_hidden_modes
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import log_mode_scales

# An unstable pole is the model's if three iterations have it to within this fraction of its growth rate.
_SAME_GROWTH = 1e-2


class CertainOverflowError(OverflowError):
    """The response overflows because of a pole that round-off cannot explain."""


class PoleHistory:
    """The surrogates of the last three Krylov iterations. `whole` returns each of them with its hidden modes."""

    def __init__(self, whole: Callable[[int], ProjectedSurrogate], iteration: int, scope: Scope,
                 of_states: bool) -> None:
        self._scope = scope
        self._of_states = of_states
        self._surrogates = [whole(iteration - j) for j in range(min(iteration + 1, 3))]

    def confirm(self, failure: Exception) -> None:
        """Raise an overflow or undamped pole of the current surrogate again, unless a spurious pole explains it."""
        if not isinstance(failure, OverflowError):
            fine, coarse = (without_hidden_modes(whole, self._scope, self._of_states) for whole in self._surrogates[:2])
            centres = self._scope.critical_points(fine.system.poles)
            if any(self._has_same_residue(coarse, centre, fine, centre) for centre in centres):
                raise failure
            return

        fine, coarse = self._surrogates[:2]
        earlier, poles = (X.system.poles[self._overflows(X.system.poles)] for X in (coarse, fine))
        if not (len(earlier) or len(poles)):
            raise failure  # No pole explains it, so more vectors will not help.
        for pole in filter(self.has_lasted, poles[poles.imag >= 0] if len(earlier) else ()):
            if self._has_same_residue(coarse, earlier[np.abs(earlier - pole).argmin()], fine, pole) is not False:
                raise CertainOverflowError(*failure.args) if self._has_certain_growth() else failure

    def has_lasted(self, pole: complex) -> bool:
        """Tell whether both earlier surrogates have the unstable pole too."""
        moves = [np.abs(whole.system.poles - pole).min() for whole in self._surrogates[1:]]
        return len(moves) == 2 and max(moves) <= _SAME_GROWTH * self._growth(pole)

    def _growth(self, pole: complex) -> float:
        return float(self._scope.window.time_domain.growth(np.array([pole + 0j]))[0])

    def _overflows(self, poles: np.ndarray) -> np.ndarray:
        return log_mode_scales(self._scope.window, poles).real >= LARGEST_EXPONENT / 2

    def _has_same_residue(self, coarse: ProjectedSurrogate, old_pole: complex, fine: ProjectedSurrogate,
                          pole: complex) -> bool | None:
        """Tell whether a pole's residue has converged, or return `None` if the pole cannot be isolated.

        The residue of a hidden mode keeps falling after its pole has converged.
        """
        old = ClusterContribution.at(coarse, old_pole, self._scope, self._of_states)
        new = ClusterContribution.at(fine, pole, self._scope, self._of_states)
        return bool(new.is_hidden or new.size > old.size / 2) if old and new else None

    def _has_certain_growth(self) -> bool:
        """Tell whether an overflowing pole has converged, and its growth rate far exceeds its round-off."""
        fine = self._surrogates[0]
        poles, left, right = spla.eig(fine.system.A, left=True)
        for k in np.flatnonzero(self._overflows(poles)):
            x = right[:, k]
            y = left[:, k].conj()
            uncertainty = MODEL_ROUNDINGS * fine.rounding(abs(poles[k]), x, y) / abs(y @ x)
            if self.has_lasted(poles[k]) and uncertainty < _SAME_GROWTH * self._growth(poles[k]):
                return True
        return False
