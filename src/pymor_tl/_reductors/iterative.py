"""What the reductors with pyMOR's IRKA interface share: the start, and the report of convergence."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import GenericIRKAReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.irka import IrkaOptions, IrkaResult
from pymor_tl._algorithms.late_windows import with_shifted_window
from pymor_tl._algorithms.least_squares import explained_gramian_factor
from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._algorithms.sylvester import has_sylvester_equation
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._base.arguments import check_choice, optional_truth_value, truth_value
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.system import System
from pymor_tl._models.validation import first_order_model
from pymor_tl._problem.problem import Problem
from pymor_tl._problem.reductions.stabilization import stabilized
from pymor_tl._problem.user_start import StartArguments, StartLike, read_start, with_initial_state
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._reductors.mixins import WithHistory
from pymor_tl._surrogates.criteria import Criterion, projection_criterion
from pymor_tl._surrogates.surrogate import Surrogate
from pymor_tl._windows.free_response import free_response_window
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, public_window
from pymor_tl._windows.system_norms import distance_or_inf


class IterativeReductor(WithHistory, WindowedReductor, GenericIRKAReductor):
    """A windowed reductor that starts from `rom0_params`."""

    _reduced: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    """`A`, `B` and `C` of the last reduced system, with the port weights."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The releases b07f7cd and 0ff85e9 stored a private class here.
        if (rom := state.pop('_rom', None)) is not None:
            state['_reduced'] = vars(rom)['exp'].A, rom.B, rom.C
        super().__setstate__(state)

    def _start(self, problem: Problem, rom0_params: StartLike) -> StartArguments:
        """Read `rom0_params`. If the free response counts, the start gets an initial state too.

        The order is that of the stable part.
        """
        arguments = read_start(rom0_params, problem)
        if arguments.start and problem.unstable_part:
            raise NotImplementedError('keep_unstable=True does not work with a start in rom0_params. Give an order.')
        arguments = arguments._replace(order=problem.stable_order(arguments.order))
        if arguments.start is None or not problem.full.has_initial_state:
            return arguments
        system = problem.full.first_surrogate().system
        return arguments._replace(start=with_initial_state(arguments.start, system,
                                                           free_response_window(problem.window)))

    def _unstable_part_alone(self, problem: Problem) -> LTIModel:
        """Return the result for an order that leaves no state to the stable part."""
        result, surrogate = problem.truncation(0)
        self._record(problem, [], [], [], converged=True)
        return self._finish(problem, surrogate, result, 0)

    def _finish(self, problem: Problem, surrogate: Surrogate, result: Reduction, order: int,
                orthonormal: bool = False) -> LTIModel:
        rom = super()._finish(problem, surrogate, result, order, orthonormal)
        self._reduced = result.rom.A, result.rom.B[:, problem.full.inputs], result.rom.C
        return rom

    @entry_point
    def approximate_gramian(self, typ: str) -> VectorArray:
        """Return the low-rank Gramian factor that the last reduced model yields (Zulfiqar, Sreeram and Du, Section 6).

        Parameters
        ----------
        typ
            `'c_lr'` for a factor of `V P̂ Vᵀ` with `V = P̄ P̂⁻¹`, or `'o_lr'` for its dual. It has as many vectors as
            the reduced model has states, and never exceeds the true Gramian.
        """
        check_choice(typ, 'typ', ('c_lr', 'o_lr'))
        if self._reduced is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        fom = first_order_model(self.fom, 'fom')
        weighting = Weighting.of(public_window(self.window, self._window_type), fom, self.mu)
        window = weighting.window
        rom = System.of(*self._reduced)
        if typ == 'c_lr':
            full = weighting.with_states(fom, self.mu)
        else:
            window = observability_window(window)
            rom = rom.dual
            full = weighting._replace(window=window).with_states(fom, self.mu).dual
        surrogate = full.accurate(Criterion((window,), states=True))
        return surrogate.reconstruct(explained_gramian_factor(WindowedSystem(surrogate.system, window), rom))


class FixedPointReductor(IterativeReductor):
    """A reductor that iterates on the Sylvester equations of its window."""

    _needs_states = True

    @classmethod
    def _obstacle(cls, window: PublicWindow, domain: Window) -> str | None:
        others = ('FLOptimalReductor, FLBTReductor or FLPORKReductor' if domain.is_band
                  else 'FHIRKAReductor, TLBTReductor or TLPORKReductor')
        if weight := window._weights.beyond_ports:
            return f'with {weight}. Use {others}.'
        if not has_sylvester_equation(domain):
            return f'on {domain}. Use {others}.'
        return None

    def _run_iteration(self, iteration: Callable[..., IrkaResult], rom0_params: StartLike, options: IrkaOptions,
                       compute_errors: bool, orthonormal: bool, stable: Any, keep_unstable: Any) -> LTIModel:
        """Run an iteration with the signature of :func:`irka`, record its history, and report a failure."""
        stable = optional_truth_value(stable, 'stable')
        compute_errors = truth_value(compute_errors, 'compute_errors')
        problem = self._problem(keep_unstable=keep_unstable)
        window = problem.window
        order, start, points = self._start(problem, rom0_params)
        if not order:
            return self._unstable_part_alone(problem)
        method = partial(iteration, order=order, start=start, options=options, logger=self.logger)
        # Balanced truncation cheaply finds a surrogate that is accurate enough for this order.
        result, surrogate = problem.apply(partial(with_shifted_window, method), problem.truncation(order)[1],
                                          projection_criterion(window))
        history = result.history
        size = problem.full.norm(surrogate) or 1
        errors = [distance_or_inf(window, surrogate.system, iterate.rom) / size
                  for iterate in (history.iterates if compute_errors else ())]
        returned, surrogate = stabilized(problem, result, surrogate, stable)
        rom = self._finish(problem, surrogate, returned, order, orthonormal)
        self._record(problem, history.modes, history.changes, errors, history.converged and not result.superseded)
        if points:
            self.sigma_list[0], self.b_list[0], self.c_list[0] = points
        if returned is result:
            self._report_convergence(result, options, size)
        return rom

    def _report_convergence(self, result: IrkaResult, options: IrkaOptions, size: float) -> None:
        """Warn unless the result is a fixed point."""
        history = result.history
        if history.converged and not result.superseded:
            return
        if history.fixed_point_error is not None:
            failure = f'to a good model: its fixed point has the relative error {history.fixed_point_error / size:.2e}'
        elif len(history.iterates) == options.maxit:
            failure = (f'in {options.maxit} iterations: the criterion is {history.changes[-1]:.1e}, and tol is '
                       f'{options.tol:g}')
        else:
            failure = f'in {len(history.iterates)} iterations: an iterate overflows'
        warn(f'{type(self).__name__} did not converge {failure}. Returning the best iterate or start, whose relative '
             f'error is {result.error / size:.2e}.')
