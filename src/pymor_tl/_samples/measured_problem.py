"""The reduction problem for a measurement."""

from dataclasses import dataclass
from functools import cached_property
from logging import Logger

import numpy as np

from pymor_tl._algorithms.least_squares import with_best_feedthrough
from pymor_tl._algorithms.reduction import Reduction, least_error
from pymor_tl._algorithms.truncation.best_truncation import best_truncation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.messages import warn
from pymor_tl._dense.linalg import norm
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._problem.problem import Problem
from pymor_tl._samples.fits import FittedSource
from pymor_tl._samples.fitting.vector_fitting import RATIONAL
from pymor_tl._samples.measured_source import MeasuredSource
from pymor_tl._surrogates.accuracy import ROUND_OFF
from pymor_tl._surrogates.surrogate import Surrogate

_FAR_ABOVE = 10  # A result with this multiple of the error of an unconstrained fit is reported.
_NOTICEABLE = 1e-3  # The report is a warning if the relative error is above this, and otherwise goes to the log.


@dataclass(frozen=True, eq=False)
class MeasuredProblem(Problem):
    """The problem for a measurement.

    The methods reduce a rational fit, and their errors are measured on the samples.
    """

    full: MeasuredSource

    @property
    def checks_growth(self) -> bool:
        return False

    has_own_gramians = False

    @cached_property
    def _fitted(self) -> Problem:
        """The problem for the rational fit, on the continuous window."""
        window = self.input_window.continuous
        self.full.check_convention()
        source = FittedSource(self.full.fits, window, self.full.has_feedthrough)
        return Problem(source, self.gain, self.fom, self.mu, self.source_of, window, self.ports, False)

    def truncation(self, order: int, after: Surrogate | None = None) -> tuple[Reduction, Surrogate]:
        """Return the truncation of the fit or of the shift register, with its error at the samples."""
        fitted = self._fitted
        of_fit = self._with_error_at_samples(fitted.truncation(order)[0].rom, fitted.full.D - self.full.D)
        return least_error([of_fit, *self.truncated_register(order)]), self.full.first_surrogate()

    def truncated_register(self, order: int) -> list[Reduction]:
        """Return the truncation of the samples as a shift register, if they are one."""
        if not (register := self.full.shift_register(order)):
            return []
        rom = best_truncation(WindowedSystem(register, self.window.continuous), order).rom
        return [self._with_error_at_samples(rom, Polynomial.exact(rom.feedthrough))]

    def _with_error_at_samples(self, rom: System, added: Polynomial) -> Reduction:
        """Return a system as a result. Its `D` is fitted if need be, and otherwise gets a term `added`."""
        if self.full.lacks_feedthrough and not self.gain:
            return with_best_feedthrough(self._samples, rom)
        return self._samples.measured(Reduction(rom.with_(D=rom.D + added if rom.D else added)))

    def why_no_more_states(self, rom: System) -> str:
        residual = self.full.window.residual(self._samples.system, rom)
        if norm(residual) < RATIONAL:
            return ''
        if self.full.fit_sequence.basis_set.shows_signal(residual):
            return ' No further state was found that gains enough.'
        return ' Further states would gain too little, or follow the noise.'

    @property
    def _samples(self) -> WindowedSystem:
        return self.on_window(self.full.first_surrogate())

    def report_constraints(self, result: Reduction, order: int, logger: Logger) -> None:
        """Say so if an unconstrained fit with at most `order` states is far closer to the samples than a result."""
        full = self.full
        size = self._samples.norm
        most_poles = order // min(full.D.constant.shape)
        errors = [fit.error for fit in full.fit_sequence.up_to(most_poles) if fit.order <= most_poles]
        if size and result.error / size > _FAR_ABOVE * max(min(errors, default=np.inf), ROUND_OFF):
            report = warn if result.error / size > _NOTICEABLE else logger.warning
            report(f'The relative error is {result.error / size:.1e}, but a fit of no higher order without constraints '
                   f'reaches {min(errors):.1e}. The samples may not be stable, passive or causal, or their gain may '
                   'be far larger outside the window.')
