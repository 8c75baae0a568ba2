"""How far a reduced model is from the first-order optimality conditions."""

from dataclasses import replace
from typing import Any

from pymor_tl._algorithms.optimality_conditions import OptimalityReport, defects
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import AnyModel, checked_sources
from pymor_tl._models.validation import Model
from pymor_tl._problem.refinement import refine_surrogates
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.public import WindowLike

# Below this, no surrogate is improved for the sake of a defect.
_SMALLEST_DEFECT = 1e-9


@entry_point
def optimality(fom: AnyModel, rom: Model, window: WindowLike, mu: Any = None) -> OptimalityReport:
    """Measure how nearly any reduced model meets the conditions for a least windowed H2 error.

    The interpolation defects are (59) to (61) of Das, Krishnaswamy and Majhi, relative to the full model's side of
    each condition. The Gramian forms are (33) of Goyal and Redmann, relative to the reduced model's side; those for
    `B` and `C` are taken in the coordinates of `rom`.

    Returns
    -------
    OptimalityReport
        The defects, which print as a table.
    """
    full, reduced = checked_sources(window, mu, fom=fom, rom=rom)
    domain = full.window
    if not isinstance(reduced, StateSpaceSource):
        raise TypeError('rom must be a model with real matrices.')

    def measure(first: Any, second: Any) -> OptimalityReport:
        return defects(full.with_feedthrough(first.system), reduced.with_feedthrough(second.system), domain,
                       (second.reconstruct, second.reconstruct_tests))

    # A defect is an error of the reduced model, and needs surrogates as good as any other error does.
    report, _ = refine_surrogates([full, reduced], measure, lambda report, _: max(report.worst, _SMALLEST_DEFECT),
                                  [full.accurate(), reduced.accurate()])
    return replace(report, poles=domain.time_domain.to_user(report.poles))
