"""Pseudo-optimal reduction: the best model with given poles and directions."""

from functools import partial

from pymor.models.iosys import LTIModel

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._compression.accuracy import ACCURACY
from pymor_tl._compression.criteria import Criterion, projection_criterion
from pymor_tl._dense.modes import Modes
from pymor_tl._methods.pork import pork
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _PORKReductor(IterativeReductor):
    _needs_states = True


    @entry_point
    def reduce(self, rom0_params: StartLike, version: str = 'V') -> LTIModel:
        """Return the model with the least error among those that keep the poles and one side of the start.

        Parameters
        ----------
        rom0_params
            As in :meth:`TLIRKAReductor.reduce`. The poles are those of a model, or minus the given points.
        version
            `'V'` keeps the input directions and meets the condition on `C`; `'W'` is the dual.
        """
        check_choice(version, 'version', ('V', 'W'))
        problem = self._problem()
        window = problem.window
        order, start, _ = self._start(problem, rom0_params)
        method = partial(pork, window=window, order=order, start=start, version=version)
        # Only the default start is a projection, which reads the response beyond the window.
        criterion = Criterion((window,)) if start else projection_criterion(window)
        result, surrogate = problem.apply(method, problem.full.surrogate(ACCURACY, criterion), criterion)
        rom = self._finish(problem, surrogate, result, order)
        self._record(problem, [Modes.of(result.rom)], [], [], converged=True)
        return rom


class TLPORKReductor(_PORKReductor):
    """The time-limited pseudo-optimal rational Krylov method (TLPORK), which does not iterate.

    The error is orthogonal to the result, so `‖g - ĝ‖² = ‖g‖² - ‖ĝ‖²`. The arguments are those of
    :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLPORKReductor(_PORKReductor):
    """FLPORK: :class:`TLPORKReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand
