"""Grows a Krylov basis in stages until successive surrogates agree."""

from dataclasses import replace

import numpy as np
from pymor.core.logger import getLogger
from pymor.tools.progress import add_task

from pymor_tl._base.runtime import one_blas_thread
from pymor_tl._compression.criteria import UNKNOWN, Change, Criterion, SampleSet, change
from pymor_tl._compression.krylov import KrylovBasis
from pymor_tl._compression.shifts import ShiftStrategy
from pymor_tl._compression.surrogate import Surrogate
from pymor_tl._dense.factors import EPS
from pymor_tl._models.pencil import Pencil
from pymor_tl._windows.interface import UndampedPoleError, Window
from pymor_tl.settings import limits

# A stage adds this share of the vectors, or the least number. Smaller stages overshoot less, but take more dense work
# and give a less telling change.
_GROWTH, _LEAST_GROWTH = 0.25, 8
# An error that stalls below this, or below so many times the solver's, has met the round-off.
_NOISE, _SOLVER_NOISE = 1e-10, 100
_KEPT_SURROGATES = 4
# From this order on, BLAS threads pay.
_THREADED_ORDER = 50_000

_logger = getLogger('pymor_tl.compression')


class SizeLimitError(ValueError):
    """The compression needs more vectors than it may have."""


class Compression:
    """The stages depend on the pencil and the window alone, and a request gets the first stage that satisfies it.

    So no result depends on what was asked before.
    """

    def __init__(self, pencil: Pencil, window: Window) -> None:
        self.window = window
        self.strategy = ShiftStrategy.of(window)
        self.basis = KrylovBasis(pencil, self.strategy.starts_from_input)
        self._stages: list[int] = []
        self._surrogates: dict[int, Surrogate] = {}
        self._changes: dict[tuple[int, SampleSet], Change] = {}

    def surrogate(self, criterion: Criterion, tolerance: float, max_size: int) -> Surrogate:
        """Return the first surrogate that meets the tolerance, or the best if round-off or the solver forbid that."""
        errors = [np.inf]
        with add_task(label='Compressing') as task:
            while True:
                stage = len(errors)
                if self._is_hopeless(stage - 1, min(errors), max_size):
                    raise self._size_limit_error(min(errors), tolerance, max_size)
                if not self._grow_to(stage, max_size):
                    if self.basis.invariant and len(self.basis) <= max_size:
                        return self._with_error(len(self._stages) - 1, 0., final=True)
                    raise self._size_limit_error(min(errors), tolerance, max_size)
                task.update(stage)
                worst = self._worst_change(stage, criterion, tolerance)
                errors.append(worst.error(criterion.states))
                if errors[-1] <= tolerance:
                    return self._with_error(stage, errors[-1], final=False)
                # An error that stalls is convergence only at the level of the noise.
                gain = 1. if criterion.states else max(1., worst.cancellation)
                noise = max(_NOISE, _SOLVER_NOISE * self.basis.solver_error)
                stalled = min(errors[-2:]) > 0.5 * min(errors[:-2], default=np.inf)
                if worst.states**2 <= noise and errors[-1] <= gain * (noise if stalled else 16 * EPS):
                    return self._with_error(stage, errors[-1], final=True)

    def _is_hopeless(self, stage: int, error: float, max_size: int) -> bool:
        """Tell whether a third of the vectors have gained nothing on waves that need many times all of them."""
        return (stage > 0 and error > 0.5 and 3 * self._stages[stage] > max_size
                and self.strategy.wave_phase(self._surrogate(stage).system.poles) > 10 * max_size)

    def _with_error(self, stage: int, error: float, final: bool) -> Surrogate:
        return replace(self._surrogate(stage), error=error, final=final, solver_error=self.basis.solver_error)

    def _grow_to(self, stage: int, max_size: int) -> bool:
        """Build the stages up to the given one, and tell whether that was possible."""
        basis = self.basis
        while len(self._stages) <= stage and not basis.invariant and len(basis) < max_size:
            size = len(basis)
            poles = self._surrogate(len(self._stages) - 1).system.poles if size else np.zeros(0)
            shifts = self.strategy.shifts(poles)
            count = max(_LEAST_GROWTH, int(_GROWTH * size))
            if size + count > max_size:
                break
            if basis.pencil.order >= _THREADED_ORDER:
                with one_blas_thread.lifted():
                    basis.extend(shifts, count)
            else:
                basis.extend(shifts, count)
            if len(basis) > size:
                self._stages.append(len(basis))
                _logger.info(f'Compressed to {len(basis)} vectors with {len(shifts)} shifts')
        return stage < len(self._stages)

    def _surrogate(self, stage: int) -> Surrogate:
        known = self._surrogates.pop(stage, None)
        surrogate = known or self.basis.surrogate(self._stages[stage], self.strategy.slowest_rate)
        self._surrogates[stage] = surrogate
        if len(self._surrogates) > _KEPT_SURROGATES:
            del self._surrogates[next(iter(self._surrogates))]
        return surrogate

    def _worst_change(self, stage: int, criterion: Criterion, tolerance: float) -> Change:
        changes = []
        for samples in criterion.sample_sets:
            if (stage, samples) not in self._changes:
                self._changes[stage, samples] = self._change(stage, samples)
            changes.append(self._changes[stage, samples])
            if changes[-1].error(criterion.states) > max(tolerance, 1e-6):
                break
        return max(changes, key=lambda change: change.error(criterion.states))

    def _change(self, stage: int, samples: SampleSet) -> Change:
        pair = []
        try:
            pair = [self._surrogate(stage - 1), self._surrogate(stage)]
            return change(pair[0], pair[1], samples)
        except (OverflowError, UndampedPoleError) as error:
            # A projection can have poles that the model has not. Those move from stage to stage.
            if pair and self._share_pole(pair[0], pair[1], isinstance(error, OverflowError)):
                raise
            return UNKNOWN

    def _share_pole(self, coarse: Surrogate, fine: Surrogate, overflow: bool) -> bool:
        """Tell whether both surrogates have the pole that is to blame: the most unstable, or the nearest one."""
        poles = fine.system.poles
        pole = poles[np.argmax(poles.real) if overflow else np.argmin(self.window.resolution(poles))]
        moved = np.abs(coarse.system.poles - pole).min()
        return bool(moved <= (1e-4 * pole.real if overflow else 1e-6 * self.window.high))

    def _size_limit_error(self, reached: float, tolerance: float, max_size: int) -> SizeLimitError:
        limit = 'max_bytes' if 8 * self.basis.pencil.order * (max_size + 1) > limits().max_bytes else 'max_size'
        solver = (f' The shifted solves have a relative error of {self.basis.solver_error:.0e}: a tighter '
                  'shifted_system_solver may help.') if self.basis.solver_error > tolerance else ''
        return SizeLimitError(
            f'The compression on {self.window} did not converge within its size limit of {max_size} vectors: it '
            f'reached a relative accuracy of {min(reached, 1):.1e}, and {tolerance:.1e} is needed. Choose a smaller '
            'window, or raise the limit with '
            f"pymor.core.defaults.set_defaults({{'pymor_tl.settings.limits.{limit}': ...}}).{solver}")
