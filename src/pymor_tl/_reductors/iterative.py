"""What the reductors with pyMOR's IRKA interface share: the start, the history and the report of convergence."""

from collections.abc import Callable

from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import GenericIRKAReductor
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.messages import warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._reductors.base import WindowedReductor
from pymor_tl._reductors.fixed_point import Basis, Options, Run, iterate, outcome
from pymor_tl._reductors.start import StartLike, read_start
from pymor_tl._surrogate.gauges import Gauge
from pymor_tl._surrogate.surrogate import Surrogate
from pymor_tl._windows.balancing import Reduction, truncation
from pymor_tl._windows.regression import explained_gramian_factor


class IterativeReductor(WindowedReductor, GenericIRKAReductor):
    """A windowed reductor that starts from `rom0_params`."""

    converged: bool | None = None
    """Whether the last reduction converged."""
    _rom: System | None = None

    def _record(self, modes: list[Modes], changes: list[float], errors: list[float], converged: bool) -> None:
        self.sigma_list = [-entry.unfolded(entry.poles) for entry in modes]
        self.b_list = [entry.unfolded(entry.b) for entry in modes]
        self.c_list = [entry.unfolded(entry.c) for entry in modes]
        self.conv_crit, self.errors, self.converged = changes, errors, converged

    def _finish(self, surrogate: Surrogate, result: Reduction, order: int, orthonormal: bool = False) -> LTIModel:
        rom = super()._finish(surrogate, result, order, orthonormal)
        self._rom = result.projection.rom
        return rom

    def _iterate(self, rom0_params: StartLike, basis: Basis, options: Options, compute_errors: bool, orthonormal: bool,
                 afterwards: Callable[[System, Reduction], Reduction] | None = None) -> LTIModel:
        """Run the projection iteration, and return its fixed point or else its best iterate."""
        start, window = read_start(rom0_params, self.fom, self.mu, self._domain), self._domain
        runs: list[Run] = []

        def compute(system: System) -> Reduction:
            size, truncated = window.norm(system), truncation(system, window, start.order)
            rom = start.system or truncated.projection.rom
            modes = start.modes or Modes.of(rom)
            if truncated.projection.rom.order < start.order or size == 0:
                runs.append(Run([modes], converged=True))
                return truncated
            runs.append(iterate(system, window, rom, modes, basis, options, truncated.error / size, self.logger))
            result = outcome(system, window, runs[-1]) or truncated
            return afterwards(system, result) if afterwards else result

        # Balanced truncation tells cheaply how good a surrogate this order needs.
        result, surrogate, _ = self._matched(compute, self._truncated(start.order, report=False)[2])
        run, size = runs[-1], self._norm(surrogate) or 1
        errors = [window.trial_distance(surrogate.system, iterate.rom) / size
                  for iterate in (run.iterates if compute_errors else ())]
        rom = self._finish(surrogate, result, start.order, orthonormal)
        self._record(run.modes, run.changes, errors, run.converged)
        if start.data:
            self.sigma_list[0], self.b_list[0], self.c_list[0] = start.data
        if not run.converged:
            cause = (f'the criterion is {run.changes[-1]:.1e}, and tol is {options.tol:g}'
                     if len(run.iterates) == options.maxit else 'an iterate overflows')
            best = 'the best iterate' if run.iterates else 'the balanced truncation'
            warn(f'{type(self).__name__} did not converge in {len(run.iterates)} iterations: {cause}. Returning '
                 f'{best}, whose relative error is {result.error / size:.2e}.')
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
        if self._rom is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')
        full, rom = (self._full, self._rom) if typ == 'c_lr' else (self._full.dual, self._rom.dual)
        surrogate = full.accurate(Gauge((self._domain,), states=True))
        return surrogate.lift(explained_gramian_factor(surrogate.system, rom, self._domain))
