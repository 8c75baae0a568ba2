"""The best second-order model."""

from contextlib import suppress
from typing import Any

import numpy as np
from pymor.models.iosys import SecondOrderModel
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.structured.oscillators import OscillatorOptions, Oscillators
from pymor_tl._algorithms.structured.structure import Structure
from pymor_tl._base.messages import warn
from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.linalg import is_symmetric, regress
from pymor_tl._dense.system import System
from pymor_tl._pencils.pencil import sketch
from pymor_tl._problem.problem import Problem
from pymor_tl._reductors.structured import StructuredReductor, dominant_subspace, held_feedthrough
from pymor_tl._surrogates.surrogate import ProjectedSurrogate, Surrogate


class SecondOrderReductor(StructuredReductor):
    """The `SecondOrderModel` with the least error on a window, in place of pyMOR's SOBT and SOR-IRKA.

    The result has `M = I`, a diagonal `K` that is not negative, and a semidefinite `E`, which keeps a gyroscopic part
    if the full model has one. Its outputs read the displacements or the velocities as those of a full
    `SecondOrderModel` do, and otherwise both. With `r` unknowns it has `2 r` states, and the lower bound for these.

    Parameters
    ----------
    fom
        A model of any kind in continuous time.
    window
        A :class:`TimeInterval` or :class:`FrequencyBand`. A number or a pair is a time interval.
    mu
        Parameter values.
    """

    _states_per_unknown = 2
    _displacements: VectorArray | None = None

    @property
    def _mechanical(self) -> SecondOrderModel | None:
        """The full model, if it is of second order."""
        return self._original if isinstance(self._original, SecondOrderModel) else None

    def _largest_size(self, problem: Problem) -> int:
        return problem.largest_order // 2 if self._mechanical else problem.largest_order

    def _unsymmetric(self, problem: Problem) -> list[str]:
        if not (fom := self._mechanical):
            return []
        K = fom.K.assemble(problem.mu)
        loads = columns(fom.B, problem.mu)
        return [name for name in 'MEK' if not _is_symmetric(getattr(fom, name), K, loads, problem.mu)]

    def _check(self, problem: Problem) -> None:
        if problem.unweighted.D.degree:
            raise ValueError('The transfer function of fom grows with the frequency, as that of no second-order model '
                             'with a mass does. Reduce it with FHIRKAReductor or FLOptimalReductor.')
        if lost := [name for name in self._unsymmetric(problem) if name != 'E']:
            warn(f'The reduced model is symmetric in {" and ".join(lost)}, and the full model is not. That part is '
                 'lost, with any flutter or instability that it causes.')

    def _form(self, problem: Problem) -> OscillatorOptions:
        reads = np.ones((2, problem.fom.dim_output), dtype=bool)
        if fom := self._mechanical:
            outputs = fom.Cp.range.from_numpy(np.eye(fom.dim_output))
            reads = np.array([C.apply_adjoint(outputs, mu=problem.mu).norm() > 0 for C in (fom.Cp, fom.Cv)])
        return OscillatorOptions(reads[0], reads[1], 'E' in self._unsymmetric(problem), held_feedthrough(problem))

    def _starts(self, problem: Problem, free: System, leading: Any, size: int) -> list[Structure]:
        form = self._form(problem)
        starts: list[Structure] = [Oscillators.like(free, form, problem.window)]
        if leading is not None and (fom := self._mechanical):
            displacements = leading.blocks[0]
            for images in displacements, fom.M.apply(displacements, mu=problem.mu):
                with suppress(np.linalg.LinAlgError):  # where the basis holds a motion without mass
                    starts.append(_galerkin(fom, problem, dominant_subspace(displacements, images, size), form))
        return starts

    def _model(self, problem: Problem, structure: Any, surrogate: Surrogate, rom: System) -> SecondOrderModel:
        size = len(structure.B)
        self._displacements = None
        if isinstance(surrogate, ProjectedSurrogate):
            self._set_bases(problem, surrogate, rom)
            units = np.append(structure.rates, np.ones(size))
            self.V.scal(units)
            self.W.scal(1 / units)
            full, own = joint_coordinates(problem.window, [surrogate.system, rom])
            self._displacements = surrogate.reconstruct(regress(full.states, own.states[:size]) * structure.rates)
        damping = structure.damping @ structure.damping.T
        E = (damping + damping.T) / 2 + (structure.skew - structure.skew.T) / 2
        Cv, D = (X.copy() if X.any() else None for X in (structure.Cv, structure.D))
        return SecondOrderModel.from_matrices(np.eye(size), E, structure.K, structure.B.copy(), structure.Cp.copy(), Cv,
                                              D, name=f'{problem.fom.name.removesuffix("_first_order")}_reduced')

    def reconstruct(self, u: VectorArray) -> VectorArray:
        """Return the states of the full model for displacements `u`, or for states of `rom.to_lti()`.

        For a full `SecondOrderModel` these are the displacements. `V` also holds the velocities.
        """
        if self._displacements is None or u.dim != len(self._displacements):
            return super().reconstruct(u)
        states = self._displacements.lincomb(u.to_numpy())
        return states.blocks[0] if self._mechanical else states


def _is_symmetric(operator: Any, K: Any, loads: VectorArray, mu: Any) -> bool:
    operator = operator.assemble(mu)
    return is_symmetric(operator.matrix if hasattr(operator, 'matrix') else sketch(operator, K, [loads]))


def _galerkin(fom: SecondOrderModel, problem: Problem, V: VectorArray, form: OscillatorOptions) -> Oscillators:
    mu = problem.mu
    M = inner(V, fom.M.apply(V, mu=mu)).real
    V = V.lincomb(np.linalg.inv(np.linalg.cholesky((M + M.T) / 2)).T)
    E, K = (inner(V, operator.apply(V, mu=mu)).real for operator in (fom.E, fom.K))
    B = inner(V, columns(fom.B, mu)).real
    Cp, Cv = (C.apply(V, mu=mu).to_numpy().real for C in (fom.Cp, fom.Cv))
    return Oscillators.nearest(E, K, B, Cp, Cv, problem.unweighted.D.constant, form, problem.window)
