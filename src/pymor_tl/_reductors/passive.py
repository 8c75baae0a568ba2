"""The best passive model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.arguments import truth_value
from pymor_tl._base.calls import checked_call
from pymor_tl._dense.system import System
from pymor_tl._model_kinds import AnyModel
from pymor_tl._models.instationary import stepper_for_reduced
from pymor_tl._models.validation import checked_initial_state
from pymor_tl._problem.output.reduced_model import full_bases
from pymor_tl._problem.problem import Problem
from pymor_tl._reductors.structured import StructuredReductor
from pymor_tl._structured.constraints import has_symmetric_response
from pymor_tl._structured.passive.kyp import Impedance, Scattering, SupplyRate
from pymor_tl._structured.passive.passive_reduction import (
    check_passivity,
    inductance_factor,
    passive_constraints,
    passive_starts,
    port_hamiltonian_model,
)
from pymor_tl._structured.structure import Structure, quarters
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate
from pymor_tl._windows.public import WindowLike


class PassiveReductor(StructuredReductor):
    """The passive model with the least error on a window, in place of pyMOR's `PHIRKAReductor`.

    The result is passive by construction and at all frequencies, so it stays stable when it is coupled to any other
    passive system. It is a `PHLTIModel` with `Q = I`.

    Parameters
    ----------
    fom
        A model of any kind in continuous time, with as many inputs as outputs. If it is itself active on the window,
        there is a warning.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number is the end of a time interval.
    mu
        Parameter values.
    scattering
        Whether the ports are waves. The result is then a stable `LTIModel` whose gain is at most 1 at every frequency.
    symmetric
        Whether the result has `G = Gᵀ` to round-off. `None` keeps that where the full model has it to 1e-4, and `True`
        asks for it of noisy samples.
    initial_weight
        As for :class:`TLBTReductor`.
    """

    @checked_call
    def __init__(self, fom: AnyModel, window: WindowLike, mu: Any = None, *, scattering: bool = False,
                 symmetric: bool | None = None, initial_weight: float = 1) -> None:
        super().__init__(fom, window, mu, symmetric=symmetric, initial_weight=initial_weight)
        self.scattering = truth_value(scattering, 'scattering')
        if self.fom.dim_input != self.fom.dim_output:
            raise ValueError(f'A passive model has as many inputs as outputs, but fom has {self.fom.dim_input} and '
                             f'{self.fom.dim_output}.')

    @property
    def _supply(self) -> SupplyRate:
        return Scattering() if self.scattering else Impedance()

    @property
    def _options(self) -> tuple:
        return *super()._options, self.scattering

    def _check(self, problem: Problem) -> None:
        check_passivity(problem, self._supply)

    def _starts(self, problem: Problem, free: System, factor: Any, size: int) -> list[Structure]:
        return passive_starts(problem, self._supply, free, factor, size)

    def _constraints(self, problem: Problem) -> Callable[[Any], Structure]:
        symmetric = self.symmetric
        if symmetric is None:
            symmetric = problem.fom.dim_input > 1 and has_symmetric_response(problem)
        return passive_constraints(problem, self._supply, symmetric)

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> LTIModel:
        fom = problem.fom
        if isinstance(surrogate, ProjectedSurrogate):
            self.V, self.W = full_bases(problem, surrogate, Reduction(rom))
        if self.scattering:
            (A, B), (C, D) = quarters(structure.matrix(), structure.order)
            model = LTIModel.from_matrices(A.copy(), B.copy(), C.copy(), D.copy() if D.any() else None)
        else:
            model = port_hamiltonian_model(structure, inductance_factor(problem.forced))
        if not isinstance(surrogate, ProjectedSurrogate):
            return model
        for basis in self.V, self.W:  # the states of a polynomial part follow the input
            basis.append(basis.space.zeros(model.order - rom.order))
        if fom.T is None:
            return model
        if problem.full.has_initial_state:
            state = np.pad(problem.full.initial_source(rom.B), ((0, model.order - rom.order), (0, 0)))
        else:
            state = fom.E.apply2(self.W, checked_initial_state(fom, problem.mu), mu=problem.mu).real
        stepper = stepper_for_reduced(fom.time_stepper)
        return model.with_(T=fom.T, initial_data=model.solution_space.from_numpy(state), time_stepper=stepper,
                           num_values=fom.num_values)
