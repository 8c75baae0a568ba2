"""How far a reduced model is from the first-order optimality conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.factors import nonzero, norm, row_norms
from pymor_tl._dense.modes import Modes, uncertain_poles
from pymor_tl._dense.system import System
from pymor_tl._surrogate.full_model import full_models
from pymor_tl._windows.interface import Window
from pymor_tl._windows.moments import mode_coordinates
from pymor_tl._windows.public import WindowLike, as_window


@dataclass(frozen=True, eq=False, repr=False)
class OptimalityReport:
    """The relative defects in the optimality conditions. All vanish at a local optimum. It prints as a table.

    Attributes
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


@entry_point
def optimality(fom: LTIModel, rom: LTIModel, window: WindowLike, mu: Any = None) -> OptimalityReport:
    """Measure how nearly any reduced model meets the conditions for a least windowed H2 error.

    The interpolation defects are (59) to (61) of Das, Krishnaswamy and Majhi, relative to the full model's side of
    each condition. The Gramian forms are (33) of Goyal and Redmann, relative to the reduced model's side; those for
    `B` and `C` are taken in the coordinates of `rom`.

    Returns
    -------
    A report with the arrays `poles`, `right`, `left` and `hermite`, the numbers `gramian_a`, `gramian_b`,
    `gramian_c` and `worst`, and the flag `repeated_poles`. It prints as a table.
    """
    domain = as_window(window)
    full, reduced = full_models(domain, mu, fom=fom, rom=rom)
    surrogate = reduced.accurate()
    return defects(full.accurate_system(), surrogate.system.with_(D=reduced.D), domain,
                   (surrogate.lift, surrogate.lift_test))


def defects(system: System, rom: System, window: Window, lifts: Sequence[Callable] = ()) -> OptimalityReport:
    """Return the report for two small systems. `lifts` take the states and test vectors of `rom` to its own units."""
    modes = Modes.of(rom)
    repeated = _has_repeated_poles(rom, window)
    # Each side gives its Gramian form, and for every pole the residual, the full and the reduced side of a condition.
    forms, sides = [], []
    for j, (full, reduced, directions) in enumerate([(system, rom, modes.b), (system.dual, rom.dual, modes.c)]):
        directions = directions / nonzero(row_norms(directions))[:, None]
        (first, second), functions = mode_coordinates(window, [full, reduced], modes.poles, directions, 1 - j)
        scale = nonzero(np.array(norm(first.outputs)))
        outputs = np.array([first.outputs - second.outputs, first.outputs, second.outputs]) / scale
        products = [second.states @ Y.T / nonzero(np.array(norm(second.states))) for Y in outputs[::2]]
        forms.append(float(_ratio(*(norm(lifts[j](X).norm() if lifts else X) for X in products))))
        sides.append([outputs @ (F.T / nonzero(row_norms(F))) for F in functions])
    (right, slopes), (left,) = sides
    right, left = (np.linalg.norm(X, axis=1) for X in (right, left))
    slopes = np.abs(np.sum(slopes * directions.T, axis=1))
    columns = [modes.unfolded(_ratio(X[0], X[1])) for X in (right, left, slopes)]
    gramian_a = float(_ratio(slopes[0], slopes[2]).max())
    if repeated:
        columns, gramian_a = [np.full(rom.order, np.nan) for _ in columns], np.nan
    return OptimalityReport(modes.unfolded(modes.poles), columns[0], columns[1], columns[2], gramian_a, forms[1],
                            forms[0], repeated)


def _has_repeated_poles(rom: System, window: Window) -> bool:
    """Tell whether two poles are equal, or as near as round-off scatters those of a Jordan block."""
    poles, uncertainty = uncertain_poles(rom.A)
    scale = np.maximum(np.abs(poles), window.resolution(poles))
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(len(poles), np.inf))
    return bool((gaps.min(axis=1) <= 1e-12 * scale + np.fmin(100 * uncertainty, 0.1 * scale)).any())


def _ratio(defect: Any, size: Any) -> np.ndarray:
    return np.where(defect == 0, 0, np.divide(defect, size))
