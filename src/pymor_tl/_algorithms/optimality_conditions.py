"""The defects in the first-order optimality conditions.

The interpolation forms are (59) to (61) of Das, Krishnaswamy and Majhi, and the Gramian forms (33) of Goyal and
Redmann. Each is an inner product of the error with a mode or a state of the reduced system, taken in joint coordinates
so that the error is formed before it is multiplied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymor_tl._algorithms.moments import mode_coordinates
from pymor_tl._dense.linalg import nonzero, norm, row_norms
from pymor_tl._dense.pole_residue import Modes, poles_with_error_bounds
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import Window

_EQUAL_POLES = 1e-12  # Two poles within this relative distance are repeated.
_SCATTER = 100  # So are two poles within this multiple of their first-order error bounds.
# That bound is infinite for a defective pole, so it is capped at this fraction of the pole's size.
_LARGEST_SCATTER = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class OptimalityReport:
    """The relative defects in the optimality conditions. All vanish at a local optimum. It prints as a table.

    Parameters
    ----------
    poles
        The poles of the reduced model.
    right, left, hermite
        For each pole, the defects of tangential interpolation at its mirror image, from the right, from the left,
        and of the derivative. NaN where the poles are repeated.
    gramian_a, gramian_b, gramian_c
        The defects of the Gramian forms of the conditions on the poles, on `B` and on `C`. `gramian_a` is NaN where
        the poles are repeated.
    repeated_poles
        Whether the poles are repeated, to within round-off.
    """

    poles: np.ndarray
    right: np.ndarray
    left: np.ndarray
    hermite: np.ndarray
    gramian_a: float
    gramian_b: float
    gramian_c: float
    repeated_poles: bool

    @property
    def worst(self) -> float:
        """The largest of all defects that are defined."""
        forms = [self.gramian_a, self.gramian_b, self.gramian_c]
        return float(np.nanmax([*self.right, *self.left, *self.hermite, *forms]))

    def __repr__(self) -> str:
        if self.repeated_poles:
            lines = ['The reduced model has repeated poles: the interpolation conditions and the Gramian form for A '
                     'are not defined.']
        else:
            lines = [f'{"pole":>26} {"right":>9} {"left":>9} {"hermite":>9}']
            lines += [f'{pole:26.4e} {self.right[k]:9.2e} {self.left[k]:9.2e} {self.hermite[k]:9.2e}'
                      for k, pole in enumerate(self.poles)]
        return '\n'.join([*lines, f'Gramian forms: A {self.gramian_a:.2e}, B {self.gramian_b:.2e}, '
                          f'C {self.gramian_c:.2e}'])


class _Side(NamedTuple):
    """The optimality conditions on `C` or, for the dual systems, those on `B`."""

    gramian_form: float
    directions: np.ndarray
    moments: list[np.ndarray]
    """The inner products with the modes, and then with their derivatives.

    The first index picks the error, the full response or the reduced response. The others are output and mode.
    """


def defects(system: System, rom: System, window: Window, reconstructions: Sequence[Callable] = ()) -> OptimalityReport:
    """Measure the first-order optimality conditions.

    The two `reconstructions` take the states and the test vectors of `rom` to the user's coordinates, in which the
    Gramian forms are then measured.
    """
    modes = Modes.of(rom)
    of_states, of_tests = reconstructions or (None, None)
    primal = _side(system, rom, modes, window, of_states, derivatives=1)
    dual = _side(system.dual, rom.dual, modes.dual, window, of_tests, derivatives=0)

    right, left = (np.linalg.norm(side.moments[0], axis=1) for side in (primal, dual))
    slopes = np.abs(np.sum(primal.moments[1] * dual.directions.T, axis=1))
    columns = [modes.unfolded(_ratio(error, full)) for error, full, _ in (right, left, slopes)]
    gramian_a = float(_ratio(slopes[0], slopes[2]).max())
    repeated = _has_repeated_poles(rom, window)
    if repeated:
        columns = [np.full(rom.order, np.nan) for _ in columns]
        gramian_a = np.nan
    return OptimalityReport(modes.unfolded(modes.poles), columns[0], columns[1], columns[2], gramian_a,
                            dual.gramian_form, primal.gramian_form, repeated)


def _side(system: System, rom: System, modes: Modes, window: Window, reconstruct: Callable | None,
          derivatives: int) -> _Side:
    directions = modes.b / nonzero(row_norms(modes.b))[:, None]
    (full, reduced), functions = mode_coordinates(window, [system, rom], modes.poles, directions, derivatives)
    responses = np.array([full.outputs - reduced.outputs, full.outputs, reduced.outputs])
    responses /= nonzero(np.array(norm(full.outputs)))
    # The transposes of C P̄ - Ĉ P̂ and of Ĉ P̂.
    products = [reduced.states @ Y.T / nonzero(np.array(norm(reduced.states))) for Y in responses[::2]]
    residual, size = (norm(reconstruct(X).norm() if reconstruct else X) for X in products)
    moments = [responses @ (F.T / nonzero(row_norms(F))) for F in functions]
    return _Side(float(_ratio(residual, size)), directions, moments)


def _has_repeated_poles(rom: System, window: Window) -> bool:
    """Tell whether two poles are equal, or as near as round-off scatters those of a Jordan block."""
    poles, uncertainty = poles_with_error_bounds(rom.A)
    scale = np.maximum(np.abs(poles), window.resolution(poles))
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
    scatter = np.fmin(_SCATTER * uncertainty, _LARGEST_SCATTER * scale)
    return bool((gaps.min(axis=1) <= _EQUAL_POLES * scale + scatter).any())


def _ratio(defect: Any, size: Any) -> np.ndarray:
    return np.where(defect == 0, 0, np.divide(defect, size))
