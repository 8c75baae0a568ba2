"""What a reductor keeps of its last result: the bases and, if it iterates, the history."""

from typing import Any

from pymor.vectorarrays.interface import VectorArray

from pymor_tl._base.pickling import HoldsModels
from pymor_tl._dense.pole_residue import Modes
from pymor_tl._problem.problem import Problem


class WithBases(HoldsModels):
    """A reductor that keeps the trial basis `V` of its last result."""

    V: Any
    _last: Any = None
    """The last reduced model."""

    def _check_reduced(self, method: str) -> None:
        """Raise unless there is a result to which a method can refer."""
        # The pickles of early releases have a basis, but no `_last`.
        if (self.V if method == 'reconstruct' else self._last) is None:
            raise ValueError('There is no reduced model yet. Call reduce first.')

    def _expanded(self, u: VectorArray, copies: int = 1) -> VectorArray:
        """Return `V u`. With two `copies`, `u` may also hold velocities after the displacements."""
        self._check_reduced('reconstruct')
        if u.dim not in (len(self.V), copies * len(self.V)):
            raise ValueError(f'u has dimension {u.dim}, but the last reduced model has order {len(self.V)}.')
        return self.V.lincomb(u.to_numpy()[:len(self.V)])


class WithHistory:
    """A reductor that fills the attributes in which pyMOR's IRKA keeps its history."""

    converged: bool | None = None
    """Whether the last reduction converged."""

    def _record(self, problem: Problem, modes: list[Modes], changes: list[float], errors: list[float],
                converged: bool) -> None:
        time_domain = problem.window.time_domain
        self.sigma_list = [time_domain.to_user(time_domain.mirror_images(entry.unfolded(entry.poles)))
                           for entry in modes]
        outputs, inputs = problem.ports.inverse
        self.b_list = [entry.unfolded(inputs(entry.b[:, problem.full.inputs].T).T) for entry in modes]
        self.c_list = [entry.unfolded(outputs(entry.c.T).T) for entry in modes]
        self.conv_crit = changes
        self.errors = errors
        self.converged = converged
