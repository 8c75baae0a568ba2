"""Tells a pole of the model from one that only a projection has. The latter moves from stage to stage."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.time_domain import LARGEST_EXPONENT
from pymor_tl._surrogates.projection.hidden_modes import MODEL_ROUNDINGS, ClusterContribution, without_hidden_modes
from pymor_tl._surrogates.projection.scope import Scope
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import log_mode_scales

# A growing pole belongs to the model if three stages have it to within this share of its growth rate.
_SAME_GROWTH = 1e-2


class CertainOverflowError(OverflowError):
    """The model has a pole that overflows, and rounding cannot have put it there."""


class PoleHistory:
    """The stages up to the present one. `whole` returns the surrogate of each, with its hidden poles."""

    def __init__(self, whole: Callable[[int], ProjectedSurrogate], stage: int, scope: Scope, of_states: bool) -> None:
        self._scope, self._of_states = scope, of_states
        self._stages = [whole(stage - j) for j in range(min(stage + 1, 3))]

    def confirm(self, failure: Exception) -> None:
        """Raise a failure of the present stage again if the model is to blame for it."""
        if not isinstance(failure, OverflowError):
            fine, coarse = (without_hidden_modes(whole, self._scope, self._of_states) for whole in self._stages[:2])
            centres = self._scope.critical_points(fine.system.poles)
            if any(self._has_same_residue(coarse, centre, fine, centre) for centre in centres):
                raise failure
            return

        fine, coarse = self._stages[:2]
        earlier, poles = (X.system.poles[self._overflows(X.system.poles)] for X in (coarse, fine))
        if not (len(earlier) or len(poles)):
            raise failure  # no pole is to blame, so more vectors will not help
        for pole in filter(self.has_lasted, poles[poles.imag >= 0] if len(earlier) else ()):
            if self._has_same_residue(coarse, earlier[np.abs(earlier - pole).argmin()], fine, pole) is not False:
                raise CertainOverflowError(*failure.args) if self._grows_beyond_doubt() else failure

    def has_lasted(self, pole: complex) -> bool:
        moves = [np.abs(whole.system.poles - pole).min() for whole in self._stages[1:]]
        return len(moves) == 2 and max(moves) <= _SAME_GROWTH * self._growth(pole)

    def _growth(self, pole: complex) -> float:
        return float(self._scope.window.time_domain.growth(np.array([pole + 0j]))[0])

    def _overflows(self, poles: np.ndarray) -> np.ndarray:
        return log_mode_scales(self._scope.window, poles).real >= LARGEST_EXPONENT / 2

    def _has_same_residue(self, coarse: ProjectedSurrogate, old_pole: complex, fine: ProjectedSurrogate, pole: complex) -> bool | None:
        """That of a hidden pole goes on falling when the pole has settled. `None` if it cannot be told from others."""
        old = ClusterContribution.at(coarse, old_pole, self._scope, self._of_states)
        new = ClusterContribution.at(fine, pole, self._scope, self._of_states)
        return bool(new.is_hidden or new.size > old.size / 2) if old and new else None

    def _grows_beyond_doubt(self) -> bool:
        fine = self._stages[0]
        poles, left, right = spla.eig(fine.system.A, left=True)
        for k in np.flatnonzero(self._overflows(poles)):
            x = right[:, k]
            y = left[:, k].conj()
            uncertainty = MODEL_ROUNDINGS * fine.rounding(abs(poles[k]), x, y) / abs(y @ x)
            if self.has_lasted(poles[k]) and uncertainty < _SAME_GROWTH * self._growth(poles[k]):
                return True
        return False
