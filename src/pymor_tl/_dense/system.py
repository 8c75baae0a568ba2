"""A small dense system in standard form."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg as spla

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.exponential import Exponential
from pymor_tl._dense.input_groups import ALL_INPUTS
from pymor_tl._dense.linalg import perturbed
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.powers import Powers
from pymor_tl._dense.resolvent import RefinedResolvent, Resolvent


@dataclass(frozen=True, eq=False)
class System:
    """The system `x' = A x + B u`, `y = C x + D u`, with cached decompositions of `A`.

    In discrete time `x'` is the difference `x[k + 1] - x[k]`, so `A` is the user's matrix minus the identity, and `s`
    is `z - 1`. Poles near 1 then keep their digits, and the steady state is at `s = 0` in both time domains.

    `D` is a polynomial in `s`. The methods get a system without it. The `D` of a reduced system is a correction that is
    added to that of the full model.
    """

    exp: Exponential
    powers: Powers
    resolvent: Resolvent
    B: np.ndarray
    C: np.ndarray
    D: Polynomial | None = None

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray | None = None,
           resolvent: type[Resolvent] = Resolvent) -> Self:
        """Build a system from its matrices. Without `C` it has no outputs."""
        C = np.zeros((0, len(A))) if C is None else C
        check_finite(A, B, C)
        return cls(Exponential(A), Powers(A), resolvent(A), B, C)

    @classmethod
    def of_feedthrough(cls, D: np.ndarray) -> System:
        """Build a static gain. It has one state, which is uncontrollable and unobservable."""
        return cls.of(-np.ones((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))).with_(D=Polynomial.exact(D))

    @property
    def A(self) -> np.ndarray:
        return self.exp.A

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def poles(self) -> np.ndarray:
        return self.resolvent.poles

    @cached_property
    def dual(self) -> System:
        """The transposed system."""
        D = None if self.D is None else self.D.T
        return type(self)(self.exp.transposed(), self.powers.transposed(), self.resolvent.transposed(), self.C.T,
                          self.B.T, D)

    @property
    def feedthrough(self) -> np.ndarray:
        """The constant term of `D`, also where there is none."""
        return self.D.constant if self.D else np.zeros((len(self.C), self.B.shape[1]))

    @property
    def without_feedthrough(self) -> System:
        return self if self.D is None else replace(self, D=None)

    @cached_property
    def _results(self) -> dict[Hashable, Any]:
        """The results of the functions that are `kept_with` the system."""
        return {}

    def with_(self, *, B: np.ndarray | None = None, C: np.ndarray | None = None, D: Polynomial | None = None) -> System:
        """Return a system with the same `A`, and so the same decompositions."""
        return replace(self, B=self.B if B is None else B, C=self.C if C is None else C, D=self.D if D is None else D)

    def driven_by(self, inputs: slice) -> System:
        """Return the system with some of its inputs."""
        return self if inputs == ALL_INPUTS else self._driven_by(inputs.start, inputs.stop)

    @kept_with('self')
    def _driven_by(self, start: int | None, stop: int | None) -> System:
        inputs = slice(start, stop)
        return self.with_(B=self.B[:, inputs], D=None if self.D is None else self.D.columns(inputs))

    @kept_with('self')
    def perturbed(self) -> System:
        """Return a copy with a random rounding error in each entry, for an estimate of round-off.

        Its solves are refined, since otherwise the Schur forms of both systems could lose the same small entries.
        """
        A, B, C = (perturbed(X) for X in (self.A, self.B, self.C))
        return System.of(A, B, C, RefinedResolvent)

    def state_at(self, shift: complex, inputs: np.ndarray) -> np.ndarray:
        """Return `(shift I - A)⁻¹ B inputs` for one shift, which needs no Schur form."""
        return solve(shift * np.eye(self.order) - self.A, self.B @ inputs)

    def responses(self, shifts: np.ndarray) -> np.ndarray:
        """Return the transfer function without `D`, indexed by shift, input and output."""
        return self.resolvent.responses(shifts, self.B, self.C)

    def project(self, V: np.ndarray, W: np.ndarray) -> System:
        """Return the Petrov-Galerkin projection, for `Wᵀ V = I`."""
        return System.of(W.T @ (self.A @ V), W.T @ self.B, self.C @ V)

    def parallel_with(self, other: System) -> System:
        """Return the parallel connection with a system that has no `D`."""
        A = spla.block_diag(self.A, other.A)
        return System.of(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C])).with_(D=self.D)


def check_finite(*matrices: np.ndarray) -> None:
    """Raise an `OverflowError` unless all entries are finite."""
    if not all(np.isfinite(X).all() for X in matrices):
        raise OverflowError('The matrices of a projected model overflow. Rescale the model or shorten the window.')


def solve(A: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return `A⁻¹ X`, which is not finite for a singular `A`. Unlike SciPy's `solve`, this never warns."""
    factorize, substitute = spla.get_lapack_funcs(('getrf', 'getrs'), (A, X))
    return substitute(*factorize(A)[:2], X)[0]
