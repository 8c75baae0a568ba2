"""TL-TSIA and FLTSIA.

The sources are Section 5.1 of Das, Krishnaswamy and Majhi, *Near Optimal Interpolation based Time-Limited Model Order
Reduction*, and Section 3.1 of Zulfiqar, Sreeram and Du, *On frequency- and time-limited H2-optimal model order
reduction*. The loop is that of :func:`lt_irka`. The bases solve Sylvester equations, so the reduced system need not be
diagonalizable.
"""

from typing import Any

import numpy as np
from pymor.core.logger import dummy_logger
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.solvers.interface import Solver
from pymor.solvers.matrix_equations.equations import SylvesterEquation
from pymor.solvers.matrix_equations.sylvester import SylvesterSchurSolver
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.irka import IrkaOptions, IrkaResult, interpolation_basis, irka
from pymor_tl._algorithms.least_squares import explained_gramian_factor
from pymor_tl._algorithms.moments import Moments
from pymor_tl._algorithms.reduction import Start
from pymor_tl._algorithms.windowed_system import WindowedSystem
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._dense.resolvent import Resolvent
from pymor_tl._dense.system import System
from pymor_tl._windows.interface import log_mode_scales

_GRADED_EXPONENT = 10  # Modes whose sizes on the window differ by more than exp(this) cannot share one Gramian factor.


def tsia(full: WindowedSystem, order: int, start: Start | None, options: IrkaOptions,
         logger: Any = dummy_logger) -> IrkaResult:
    """Run the two-sided iteration, which is :func:`irka` with another step 1."""
    return irka(full, order, start, options, logger, _sylvester_basis)


def _sylvester_basis(moments: Moments, rom: System, modes: Modes) -> np.ndarray:
    """Return a basis of the range of the cross Gramian, from its Sylvester equation if that is well-conditioned."""
    system = moments.system
    window = moments.window
    # The equation can be nearly singular, though the Gramian exists.
    terms = None if moments.resonant(modes.poles).any() else moments.terms.matrix_weights(rom)
    if terms is None:
        graded = np.abs(log_mode_scales(window, modes.poles).real).max() > _GRADED_EXPONENT
        if graded:
            return interpolation_basis(moments, rom, modes)
        return explained_gramian_factor(WindowedSystem(system, window), rom)
    # Step 1: V solves (55), A V + V Âᵀ + B B̂ᵀ - exp(A τ) B B̂ᵀ exp(Âᵀ τ) = 0. For the dual systems that is (56), for W.
    A, *weights = terms
    equation = SylvesterEquation.from_matrices(system.A.view(), A.view(), B=np.hstack(moments.sources),
                                               Br=np.hstack(weights))
    return equation.solve(solver=SylvesterSchurSolver(_ResolventSolver(system.resolvent))).to_numpy()


class _ResolventSolver(Solver):
    """A pyMOR solver for `α A + β I` that uses one Schur form of `A` for all shifts."""

    def __init__(self, resolvent: Resolvent) -> None:
        self.resolvent = resolvent

    def _solve(self, operator: LincombOperator, V: VectorArray, mu: Any,
               initial_guess: Any) -> tuple[VectorArray, dict]:
        terms = {isinstance(term, IdentityOperator): coefficient
                 for term, coefficient in zip(operator.operators, operator.coefficients, strict=True)}
        alpha = terms[False]
        beta = terms[True]
        return V.space.from_numpy(self.resolvent(np.full(len(V), -beta / alpha), V.to_numpy()) / -alpha), {}
