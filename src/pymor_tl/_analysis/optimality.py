"""How far a reduced model is from the first-order optimality conditions."""

from typing import Any

from pymor.models.iosys import LTIModel

from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.full_model import full_models
from pymor_tl._methods.optimality import OptimalityReport, defects
from pymor_tl._windows.public import WindowLike, as_window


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
