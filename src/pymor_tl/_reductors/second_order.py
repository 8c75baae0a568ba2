"""The best second-order model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._dense.system import System
from pymor_tl._problem.output.reduced_model import full_bases
from pymor_tl._problem.problem import Problem
from pymor_tl._reductors.structured import StructuredReductor
from pymor_tl._structured.second_order.second_order_reduction import (
    check_second_order,
    displacement_basis,
    second_order_constraints,
    second_order_model,
    second_order_starts,
)
from pymor_tl._structured.structure import Structure
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate


class SecondOrderReductor(StructuredReductor):
    """The `SecondOrderModel` with the least error on a window, in place of pyMOR's SOBT and SOR-IRKA.

    The result has `M = I`, a diagonal `K` that is not negative, and a semidefinite `E`. Each also has a skew part if it
    is unsymmetric in the full model, so that gyroscopic forces and flutter are kept. A stable model gives no
    growing mode. The outputs read the displacements or the velocities as those of a full `SecondOrderModel` do, and
    otherwise both. With `r` unknowns it has `2 r` states, and the lower bound for these.

    Parameters
    ----------
    fom
        A model of any kind in continuous time.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number is the end of a time interval.
    mu
        Parameter values.
    symmetric
        Whether the result has `G = Gᵀ` to round-off. `None` keeps that where the full model has it to 1e-4, and `True`
        asks for it of noisy samples. Unless it is `False`, a collocated structure also stays collocated, and
        passive from force to velocity.
    initial_weight
        As for :class:`TLBTReductor`. A `SecondOrderModel` holds no initial data, so get them from :meth:`project`.
    """

    _states_per_unknown = 2
    _displacements: VectorArray | None = None

    @property
    def _mechanical(self) -> SecondOrderModel | None:
        """The full model, if it is of second order."""
        return self._original if isinstance(self._original, SecondOrderModel) else None

    def _largest_size(self, problem: Problem) -> int:
        return problem.largest_order // 2 if self._mechanical else problem.largest_order

    def _check(self, problem: Problem) -> None:
        check_second_order(problem)

    def _starts(self, problem: Problem, free: System, factor: Any, size: int) -> list[Structure]:
        return second_order_starts(problem, self._mechanical, free, factor, size)

    def _constraints(self, problem: Problem) -> Callable[[Any], Structure]:
        return second_order_constraints(problem, self._mechanical, self.symmetric)

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> SecondOrderModel:
        self._displacements = None
        if isinstance(surrogate, ProjectedSurrogate):
            self.V, self.W = full_bases(problem, surrogate, Reduction(rom))
            # The first states of rom are the displacements times their rates, and those of to_lti() the displacements.
            scales = np.append(structure.rates, np.ones(len(structure.B)))
            self.V.scal(scales)
            self.W.scal(1 / scales)
            self._displacements = displacement_basis(problem.window, surrogate, rom, structure)
        return second_order_model(structure)

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the states of the full model for displacements `u`, or for states of `rom.to_lti()`.

        For a full `SecondOrderModel` these are the displacements. `V` also holds the velocities.
        """
        if self._displacements is None or u.dim != len(self._displacements):
            return super().reconstruct(u)
        states = self._displacements.lincomb(u.to_numpy())
        return states.blocks[0] if self._mechanical else states
