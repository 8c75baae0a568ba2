"""The two-sided iteration on a window, which solves Sylvester equations in place of diagonalizing."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.sylvester import SylvesterSchurSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.resolvent import Resolvent
from pymor_tl._dense.system import System
from pymor_tl._reductors.fixed_point import Options, interpolation_basis
from pymor_tl._reductors.iterative import IterativeReductor
from pymor_tl._reductors.start import StartLike
from pymor_tl._windows.moments import Moments
from pymor_tl._windows.public import FrequencyBand, TimeInterval
from pymor_tl._windows.regression import explained_gramian_factor


class _ResolventSolver(Solver):
    """Serves the solves with `α A + β I` of pyMOR's Sylvester solver from one Schur form of `A`."""

    def __init__(self, resolvent: Resolvent) -> None:
        self.resolvent = resolvent

    def _solve(self, operator: LincombOperator, V: VectorArray, mu: Any,
               initial_guess: Any) -> tuple[VectorArray, dict]:
        terms = {isinstance(term, IdentityOperator): coefficient
                 for term, coefficient in zip(operator.operators, operator.coefficients, strict=True)}
        alpha, beta = terms[False], terms[True]
        return V.space.from_numpy(self.resolvent(np.full(len(V), -beta / alpha), V.to_numpy()) / -alpha), {}


def sylvester_basis(moments: Moments, rom: System, modes: Modes) -> np.ndarray:
    """Return a basis of the range of the cross Gramian."""
    system, window = moments.system, moments.window
    if moments.resonant(modes.poles).any():  # the equation is nearly singular, though the Gramian exists
        graded = np.abs(np.log(np.abs(window.mode_scales(modes.poles)))).max() > 10
        return interpolation_basis(moments, rom, modes) if graded else explained_gramian_factor(system, rom, window)
    A, *weights = window.matrix_weights(rom)
    equation = SylvesterEquation.from_matrices(system.A.view(), A.view(), B=np.hstack(moments.sources),
                                               Br=np.hstack(weights))
    return equation.solve(solver=SylvesterSchurSolver(_ResolventSolver(system.resolvent))).to_numpy()


class _TSIAReductor(IterativeReductor):

    @entry_point
    def reduce(self, rom0_params: StartLike, tol: float = 1e-4, maxit: int = 100, num_prev: int = 1,
               projection: str = 'orth', conv_crit: str = 'sigma', compute_errors: bool = False) -> LTIModel:
        """Return the fixed point of the iteration. The arguments are as in :meth:`TLIRKAReductor.reduce`."""
        check_choice(projection, 'projection', ('orth', 'biorth'))
        options = Options(tol, maxit, num_prev, conv_crit)
        return self._iterate(rom0_params, sylvester_basis, options, compute_errors, projection == 'orth')


class TLTSIAReductor(_TSIAReductor):
    """The time-limited two-sided iteration (TL-TSIA), in place of pyMOR's `TSIAReductor`.

    It has the fixed points of :class:`TLIRKAReductor`, but needs no diagonalizable reduced model. The arguments are
    those of :class:`TLBTReductor`.
    """

    _window_type = TimeInterval


class FLTSIAReductor(_TSIAReductor):
    """The frequency-limited two-sided iteration: :class:`TLTSIAReductor` with a :class:`FrequencyBand`."""

    _window_type = FrequencyBand
