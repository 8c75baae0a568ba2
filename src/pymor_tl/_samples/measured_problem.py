"""The reduction problem for a measurement."""

from dataclasses import dataclass
from functools import cached_property
from logging import Logger
from typing import ClassVar

import numpy as np

from pymor_tl._algorithms.least_squares import with_best_feedthrough
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.messages import warn
from pymor_tl._problem.problem import Problem
from pymor_tl._samples.fits import FittedSource
from pymor_tl._samples.measured_source import MeasuredSource
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.system_norms import window_norm

_FAR_ABOVE = 10  # A result with this multiple of the error of an unconstrained fit is reported.
_NOTICEABLE = 1e-3  # The report is a warning if the relative error is above this, and otherwise goes to the log.


@dataclass(frozen=True, eq=False)
class MeasuredProblem(Problem):
    """The problem for a measurement.

    The methods reduce a rational fit, and their errors are measured on the samples.
    """

    why_no_more_states: ClassVar = ' Further states would gain too little, or follow the noise.'

    full: MeasuredSource

    @property
    def checks_growth(self) -> bool:
        return False

    @cached_property
    def _fitted(self) -> Problem:
        """The problem for the rational fit, on the continuous window."""
        window = self.input_window.continuous
        self.full.check_convention()
        source = FittedSource(self.full.fits, window, self.full.has_feedthrough)
        return Problem(source, self.gain, self.fom, self.mu, self.source_of, window, self.ports, False)

    def truncation(self, order: int, is_one_of_many: bool = False) -> tuple[Reduction, Surrogate]:
        """Return the truncation of the fit, with the fit's `D` and its error at the samples."""
        samples = self.full.first_surrogate()
        rom = self._fitted.truncation(order)[0].rom
        if self.full.lacks_feedthrough and not self.gain:
            return with_best_feedthrough(self.on_window(samples), rom), samples
        added = self._fitted.full.D - self.full.D
        return self.on_window(samples).measured(Reduction(rom.with_(D=rom.D + added if rom.D else added))), samples

    def report_constraints(self, result: Reduction, order: int, logger: Logger) -> None:
        """Say so if an unconstrained fit with at most `order` states is far closer to the samples than a result."""
        full = self.full
        size = window_norm(full.window, full.first_surrogate().system)
        most_poles = order // min(full.D.constant.shape)
        errors = [fit.error for fit in full.fit_sequence.up_to(most_poles) if fit.order <= most_poles]
        if size and result.error / size > _FAR_ABOVE * max(min(errors, default=np.inf), ROUND_OFF):
            report = warn if result.error / size > _NOTICEABLE else logger.warning
            report(f'The relative error is {result.error / size:.1e}, but a fit of no higher order without constraints '
                   f'reaches {min(errors):.1e}. The samples may not be stable, passive or causal, or their gain may '
                   'be far larger outside the window.')
