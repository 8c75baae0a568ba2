"""IRKA, the two-sided iteration, HMOR and PORK on a window."""

from functools import partial
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._algorithms.hmor import MAX_SWEEPS, hmor
from pymor_tl._algorithms.irka import IrkaOptions, irka
from pymor_tl._algorithms.pork import pork
from pymor_tl._algorithms.tsia import tsia
from pymor_tl._base.arguments import check_choice
from pymor_tl._base.messages import collected_warnings, warn
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._problem.reductions.truncation_order import stable_truncation
from pymor_tl._problem.user_start import StartLike
from pymor_tl._reductors.iterative import FixedPointReductor, IterativeReductor
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._windows.public import FrequencyBand, TimeInterval


class _IRKAReductor(FixedPointReductor):
    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               force_sigma_in_rhp: bool = False, projection: str = 'orth', conv_crit: str = 'sigma',
               compute_errors: bool = False, *, stable: bool | None = None, keep_unstable: bool = False) -> LTIModel:
        """Return the fixed point of the iteration. Where there is none, warn and return the best iterate.

        The history is left in `sigma_list`, `b_list`, `c_list`, `conv_crit`, `errors` and `converged`.

        Parameters
        ----------
        rom0_params
            The start, in one of four forms. An order stands for the balanced truncation of that order. An array holds
            interpolation points, which are the mirror images of the poles. A dict holds points `'sigma'` and
            directions `'b'` and `'c'`, with one row per point. A reduced `LTIModel` is taken as it is. As in pyMOR, a
            conjugate pair takes the directions of its point above the real axis.
        tol
            The tolerance of the convergence criterion.
        maxit
            The largest number of iterations.
        num_prev
            With how many earlier iterates each one is compared.
        force_sigma_in_rhp
            Whether to interpolate at unstable poles themselves, not at their mirror images.
        projection
            `'orth'` for orthonormal `V` and `W`, unless these would cost accuracy; `'arnoldi'` is the same, for one
            input and one output. `'biorth'` for `Wᵀ E V = I`.
        conv_crit
            `'sigma'` for the relative change of the points, `'h2'` for the relative windowed distance of iterates.
        compute_errors
            Whether to fill `errors` with the relative windowed error of each iterate.
        stable, keep_unstable
            As in :meth:`TLBTReductor.reduce`. The history is that of the iteration on the stable part.
        """
        check_choice(projection, 'projection', ('orth', 'biorth', 'arnoldi'))
        if projection == 'arnoldi' and (self.fom.dim_input, self.fom.dim_output) != (1, 1):
            raise ValueError("projection='arnoldi' needs one input and one output. Use 'orth'.")
        options = IrkaOptions(tol, maxit, num_prev, conv_crit, force_sigma_in_rhp)
        orthonormal = projection != 'biorth'
        return self._run_iteration(irka, rom0_params, options, compute_errors, orthonormal, stable, keep_unstable)


class TLIRKAReductor(_IRKAReductor):
    """Time-limited IRKA, in place of pyMOR's `IRKAReductor`. The result is near an optimum.

    This is LT-IRKA of Das, Krishnaswamy and Majhi, TL-IRKA of Goyal and Redmann and, with `projection='biorth'`,
    TLITIA of Zulfiqar, Sreeram and Du. The arguments are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLIRKAReductor(_IRKAReductor):
    """Frequency-limited IRKA (FLITIA): :class:`TLIRKAReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand


class _TSIAReductor(FixedPointReductor):
    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False, *,
               stable: bool | None = None, keep_unstable: bool = False) -> LTIModel:
        """Return the fixed point of the iteration. The arguments are as in :meth:`TLIRKAReductor.reduce`."""
        check_choice(projection, 'projection', ('orth', 'biorth'))
        options = IrkaOptions(tol, maxit, num_prev, conv_crit)
        orthonormal = projection == 'orth'
        return self._run_iteration(tsia, rom0_params, options, compute_errors, orthonormal, stable, keep_unstable)


class TLTSIAReductor(_TSIAReductor):
    """The time-limited two-sided iteration (TL-TSIA), in place of pyMOR's `TSIAReductor`.

    It has the fixed points of :class:`TLIRKAReductor`, but needs no diagonalizable reduced model. The arguments are
    those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLTSIAReductor(_TSIAReductor):
    """The frequency-limited two-sided iteration: :class:`TLTSIAReductor` with a :class:`FrequencyBand`."""

    _window_type = FrequencyBand


class _HMORReductor(FixedPointReductor):
    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False, *,
               stable: bool | None = None, keep_unstable: bool = False) -> LTIModel:
        """Return a model that meets the conditions on `B` and `C`.

        The arguments steer the iteration, as in :meth:`TLIRKAReductor.reduce`. The result is no projection, and is
        the same for each `projection`.
        """
        check_choice(projection, 'projection', ('orth', 'biorth'))
        options = IrkaOptions(tol, maxit, num_prev, conv_crit)
        return self._run_iteration(hmor, rom0_params, options, compute_errors, False, stable, keep_unstable)

    def _report_convergence(self, result: Any, options: IrkaOptions, size: float) -> None:
        super()._report_convergence(result, options, size)
        if not result.alternation_converged:
            self.converged = False
            warn(f'The alternation of B and C did not converge in {MAX_SWEEPS} sweeps: the last changed the response '
                 f'by a relative {result.last_change:.1e}.')


class TLHMORReductor(_HMORReductor):
    """TLHMOR of Zulfiqar, Sreeram and Du, completed so that it meets two of the three optimality conditions.

    The paper's iteration alone does not. So its `A` is then held, and `B` and `C` are fitted in turn. The arguments
    are those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLHMORReductor(_HMORReductor):
    """FLHMOR: :class:`TLHMORReductor` with a :class:`FrequencyBand` as its window."""

    _window_type = FrequencyBand


class _PORKReductor(IterativeReductor):
    _needs_states = True

    @entry_point
    def reduce(self, rom0_params: StartLike, version: str = 'V') -> LTIModel:
        """Return the model with the least error among those that keep the poles and one side of the start.

        Parameters
        ----------
        rom0_params
            As in :meth:`TLIRKAReductor.reduce`. The poles are those of a model, or minus the given points. Points
            without directions get random ones, which a few least-squares fits improve.
        version
            `'V'` keeps the input directions and meets the condition on `C`; `'W'` is the dual.
        """
        check_choice(version, 'version', ('V', 'W'))
        problem = self._problem()
        order, start, _ = self._start(problem, rom0_params)
        if start:
            system = start.system
        else:
            with collected_warnings():
                system = stable_truncation(problem, order, None)[0].rom
        poles_alone = isinstance(rom0_params, np.ndarray | list | tuple)
        method = partial(pork, start=system, version=version, poles_alone=poles_alone)
        result, surrogate = problem.apply(method, problem.full.surrogate(ACCURACY))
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
