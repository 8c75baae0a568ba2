"""Balanced truncation with the Gramian factors that a user's subclass supplies, as pyMOR does it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.reduction import Reduction
from pymor_tl._base.arguments import fields_of
from pymor_tl._base.vectors import columns, inner
from pymor_tl._dense.linalg import EPS, svd
from pymor_tl._dense.system import System, solve
from pymor_tl._problem.output.reduced_model import FullProjection
from pymor_tl._problem.problem import Problem, initial_source
from pymor_tl._surrogates.surrogate import Surrogate


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenGramians(Problem):
    """A problem whose truncations take the results of `_gramians` and `_hankel_svd`."""

    factors: tuple[VectorArray, VectorArray]
    hankel_svd: tuple[np.ndarray, np.ndarray, np.ndarray]
    has_own_gramians = False

    @classmethod
    def for_problem(cls, problem: Problem, factors: tuple, hankel_svd: tuple | None) -> GivenGramians:
        """Check the results of the two methods. Without an SVD, that of these very factors is taken."""
        if not (len(factors) == 2 and all(Z in problem.fom.solution_space for Z in factors)):
            raise TypeError('_gramians must return two VectorArrays in the solution space of fom.')
        U, sigma, Yt = map(np.asarray, hankel_svd or hankel_svd_of(problem, factors))
        if (Yt.shape[1:], U.shape[:1]) != tuple((len(Z),) for Z in factors):
            raise ValueError(f'_hankel_svd must return U, the singular values and Vh for the {len(factors[0])} and '
                             f'{len(factors[1])} vectors of _gramians, but U is {U.shape} and Vh is {Yt.shape}.')
        if not (all(np.isrealobj(X) and np.isfinite(X).all() for X in (U, sigma, Yt)) and sigma.any()):
            raise ValueError('_gramians and _hankel_svd must return real and finite values that are not all zero.')
        return cls(**fields_of(problem, Problem), factors=factors, hankel_svd=(U, sigma, Yt))

    def truncation(self, order: int, after: Surrogate | None = None) -> tuple[Reduction, Surrogate]:
        Zc, Zo = self.factors
        U, sigma, Yt = self.hankel_svd
        kept = np.flatnonzero(sigma > EPS * sigma.max())[:order]
        V = Zc.lincomb(Yt[kept].T / np.sqrt(sigma[kept]))
        W = Zo.lincomb(U[:, kept] / np.sqrt(sigma[kept]))
        W = W.lincomb(solve(inner(W, self.fom.E.apply(V, mu=self.mu)), np.eye(len(kept))).T)
        result = FullProjection(self._projected(V, W), V=V, W=W)
        return self.apply(lambda full: full.measured(result), self.full.first_surrogate())

    def _projected(self, V: VectorArray, W: VectorArray) -> System:
        """Return the projection in the form of the surrogates: with the port weights, and any initial state."""
        fom = self.fom
        A = inner(W, fom.A.apply(V, mu=self.mu)) - self.window.time_domain.step * np.eye(len(V))
        B = self.ports.inputs(inner(columns(fom.B, self.mu), W)).T
        if self.full.has_initial_state:
            B = np.hstack([B, inner(W, initial_source(fom, self.mu)) / self.full.initial_source(np.ones((1, 1)))])
        return System.of(A, B, self.ports.outputs(fom.C.apply(V, mu=self.mu).to_numpy()))


def hankel_svd_of(problem: Problem, factors: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the SVD of `Zoᵀ E Zc`."""
    Zc, Zo = factors
    return svd(inner(Zo, problem.fom.E.apply(Zc, mu=problem.mu)))
