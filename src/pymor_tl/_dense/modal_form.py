"""Systems in real modal form, on which a sample of the response costs `O(n)` in place of `O(n²)`.

`A` is block diagonal, with a real pole `a` or a block `[[a, -w], [w, a]]` for the pair `a ± iw`. So `A x` is
`a x + w x[partner]`, with one entry of `a` and of the signed `w` for each state.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sps
from scipy.sparse.csgraph import connected_components

from pymor_tl._base.cache import kept_with
from pymor_tl._dense.exponential import Exponential
from pymor_tl._dense.linalg import EPS, perturbed, row_norms
from pymor_tl._dense.powers import Powers
from pymor_tl._dense.resolvent import Resolvent
from pymor_tl._dense.system import System, check_finite

# A modal form is not used if a pole has a larger condition number, which is what it loses in accuracy.
_MAX_CONDITION = 1e4
_MAX_STIFFNESS = 1e8  # Nor is it if the poles differ in size by more, since the slow ones lose that factor as well.
_SUBNORMAL_DECAY = 650  # Modes below exp(-this) are set to 0, since subnormal numbers are slow.
_SPARSE_FRACTION = 0.05  # Products with a matrix that has a smaller fraction of nonzeros are faster in sparse form.


class ModalEntries(NamedTuple):
    """The entries `a` and `w` of a block diagonal `A`, and the other state of each block.

    The state of a real pole is its own partner.
    """

    a: np.ndarray
    w: np.ndarray
    partner: np.ndarray

    @classmethod
    def of(cls, poles: np.ndarray) -> ModalEntries:
        """Return the blocks for poles whose conjugates follow each other, the upper one first."""
        return cls(poles.real, -poles.imag, np.arange(len(poles)) + np.sign(poles.imag).astype(int))

    @property
    def transposed(self) -> ModalEntries:
        return self._replace(w=-self.w)

    def matrix(self, diagonal: np.ndarray, coupling: np.ndarray) -> sps.csr_array:
        """Return a matrix with the pattern of `A`."""
        size = len(self.a)
        columns = np.column_stack([np.arange(size), self.partner]).ravel()
        return sps.csr_array((np.column_stack([diagonal, coupling]).ravel(), columns, 2 * np.arange(size + 1)))


class ModalSystem(System):
    """A system whose `exp` and `resolvent` are closed forms."""

    resolvent: _ModalResolvent

    @classmethod
    def of_blocks(cls, blocks: ModalEntries, B: np.ndarray, C: np.ndarray) -> ModalSystem:
        A = blocks.matrix(blocks.a, blocks.w).toarray()
        check_finite(A, B, C)
        return cls(_ModalExponential(A, blocks), Powers(A), _ModalResolvent(A, blocks), B, C)

    @property
    def blocks(self) -> ModalEntries:
        return self.resolvent.blocks

    @kept_with('self')
    def perturbed(self) -> System:
        a, w, partner = self.blocks
        first = np.minimum(np.arange(self.order), partner)
        factors = (1 + EPS * np.random.default_rng(0).choice([-1., 1.], (2, self.order)))[:, first]
        return self.of_blocks(ModalEntries(a * factors[0], w * factors[1], partner), perturbed(self.B),
                              perturbed(self.C))

    def state_at(self, shift: complex, inputs: np.ndarray) -> np.ndarray:
        return self.resolvent.sweep(np.array([shift]), self.B @ inputs)[0].T

    def responses(self, shifts: np.ndarray) -> np.ndarray:
        """Return the transfer function without `D`, indexed by shift, input and output."""
        _, w, partner = self.blocks
        # The pole a + iw of a state has the eigenvector [1, i], with that state first and its partner second.
        is_pair = (w != 0)[:, None]
        b = self.B - 1j * is_pair * self.B[partner]
        c = self.C.T + 1j * is_pair * self.C.T[partner]
        residues = (b[:, :, None] * c[:, None]).reshape(self.order, -1) / (1 + is_pair)
        values = np.reciprocal(shifts[:, None] - self.poles) @ residues
        return values.reshape(len(shifts), self.B.shape[1], len(self.C))

    @property
    def unit_input(self) -> ModalSystem:
        """The system with this `A` and one input, which drives the first state of each block.

        Its states are the modes themselves. The dual system shares it.
        """
        return self.resolvent.unit_input

    def from_unit_input(self, Z: np.ndarray) -> np.ndarray:
        """Turn a Gramian factor of :attr:`unit_input` into one of this system, with one copy per input."""
        _, w, partner = self.blocks
        index = np.arange(self.order)
        first = np.minimum(index, partner)
        second = np.maximum(index, partner)
        # Each block of B is a rotation and scaling of the unit input, and these commute with A.
        Z = Z * np.where((index == second) & (w < 0), -1, 1)[:, None]  # The blocks of the dual rotate the other way.
        turned = np.sign(index - partner)[:, None] * Z[partner]
        return np.hstack([b[first, None] * Z + b[second, None] * turned for b in self.B.T])


class Diagonalization(NamedTuple):
    """`A X = X M` with a modal `M`. `X` and its inverse may be sparse."""

    blocks: ModalEntries
    X: Any
    inverse: Any

    @classmethod
    def of(cls, system: System, shift: float = 0., any_stiffness: bool = False) -> Diagonalization | None:
        """Compute the real modal form of a system, and store the poles in that system.

        Parameters
        ----------
        system
            The system.
        shift
            If not 0, the eigenvectors come from `(shift I - A)⁻¹`, which keeps the slow poles of a stiff system
            accurate.
        any_stiffness
            Whether the caller accepts inaccurate slow poles, since it measures the result.

        Returns
        -------
        The diagonalization, or `None` if it is ill-conditioned.
        """
        A = system.A
        if isinstance(system, ModalSystem):  # Its poles must stay in the order of its states.
            return cls(system.blocks, np.eye(len(A)), np.eye(len(A)))
        groups = list(uncoupled_groups(A).values())
        eigenpairs = [_eigenpairs(A[states[:, :, None], states[:, None]], shift) for states in groups]
        poles = system.resolvent.poles = np.concatenate([values.ravel() + 0j for values, _ in eigenpairs])
        if not (shift or any_stiffness) and np.abs(poles).max() > _MAX_STIFFNESS * np.abs(poles).min():
            return None

        parts = []
        done = 0
        for states, (values, X) in zip(groups, eigenpairs, strict=True):
            X = np.where(values.imag[:, None] < 0, X.imag, X.real)
            try:
                inverse = np.linalg.inv(X)
            except np.linalg.LinAlgError:
                return None
            if not row_norms(inverse.reshape(states.size, -1)).max() <= _MAX_CONDITION:
                return None
            modes = done + np.arange(states.size).reshape(states.shape)
            done = done + states.size
            parts.append((states, modes, X, inverse))
        X, inverse = np.zeros((2, *A.shape))
        for states, modes, block, inverse_block in parts:
            X[states[:, :, None], modes[:, None]] = block
            inverse[modes[:, :, None], states[:, None]] = inverse_block
        return cls(ModalEntries.of(poles), _sparse_if_thin(X), _sparse_if_thin(inverse))

    @classmethod
    def of_oscillators(cls, stiffness: np.ndarray, damping: np.ndarray, rates: np.ndarray) -> Diagonalization | None:
        """Return the modal form of uncoupled oscillators in closed form, or `None` near critical damping.

        Oscillator `k` has the states `rates[k] q` and `q'`, next to each other.
        """
        half = damping / 2
        discriminant = half**2 - stiffness
        root = np.sqrt(np.abs(discriminant))
        # The smaller of two real poles comes from their product, which does not cancel.
        larger = -half - np.copysign(root, half)
        poles = np.where(discriminant < 0, [-half + 1j * root, -half - 1j * root], [larger, stiffness / larger]).T
        X = np.stack([np.broadcast_to(rates[:, None], poles.shape), poles], axis=1)
        X /= np.linalg.norm(X, axis=1, keepdims=True)
        X = np.where(poles.imag[:, None] < 0, X.imag, X.real)
        (a, b), (c, d) = X.transpose(1, 2, 0)
        inverse = np.array([[d, -b], [-c, a]]).transpose(2, 0, 1) / (a * d - b * c)[:, None, None]
        index = np.arange(len(X) + 1)
        if not row_norms(inverse.reshape(-1, 2)).max() <= _MAX_CONDITION:
            return None
        return cls(ModalEntries.of(poles.ravel()),
                   *(sps.bsr_array((Y, index[:-1], index)).tocsr() for Y in (X, inverse)))

    def system(self, B: np.ndarray, C: np.ndarray) -> ModalSystem:
        """Return the modal system for `B` and `C` in the original coordinates."""
        return ModalSystem.of_blocks(self.blocks, self.inverse @ B, C @ self.X)


def uncoupled_groups(A: Any) -> dict[int, np.ndarray]:
    """Return the independent diagonal blocks of a matrix, as an array of index rows for each block size."""
    if not sps.issparse(A) and A[0].all():
        return {len(A): np.arange(len(A))[None]}
    labels = connected_components(sps.csr_array(A != 0), connection='weak')[1]
    order = np.argsort(labels, kind='stable')
    sizes = np.bincount(labels)[np.sort(labels)]
    return {int(size): order[sizes == size].reshape(-1, size) for size in np.unique(sizes)}


def _eigenpairs(blocks: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    if not shift:
        return np.linalg.eig(blocks)
    values, X = np.linalg.eig(np.linalg.inv(shift * np.eye(blocks.shape[1]) - blocks))
    return shift - 1 / values, X


def _sparse_if_thin(X: np.ndarray) -> Any:
    return sps.csr_array(X) if np.count_nonzero(X) < _SPARSE_FRACTION * X.size else X


class _ModalExponential(Exponential):
    def __init__(self, A: np.ndarray, blocks: ModalEntries) -> None:
        super().__init__(A)
        self._blocks = blocks

    def transposed(self) -> Exponential:
        return _ModalExponential(self.A.T, self._blocks.transposed)

    def _entries(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        exponents = np.multiply.outer(times, self._blocks.a + 1j * self._blocks.w)
        values = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -_SUBNORMAL_DECAY)
        return values.real, values.imag

    def __call__(self, time: float) -> Any:
        return self._blocks.matrix(*self._entries(time))

    def advance(self, X: np.ndarray, times: np.ndarray, horizon: float) -> np.ndarray:
        cosines, sines = self._entries(times)
        return cosines[:, None] * X.T + sines[:, None] * X[self._blocks.partner].T


class _ModalResolvent(Resolvent):
    def __init__(self, A: np.ndarray, blocks: ModalEntries, original: _ModalResolvent | None = None) -> None:
        super().__init__(A)
        self.blocks = blocks
        self._original = original

    def transposed(self) -> Resolvent:
        return _ModalResolvent(self.A.T, self.blocks.transposed, self)

    @cached_property
    def poles(self) -> np.ndarray:
        return self.blocks.a + 1j * self.blocks.w

    @cached_property
    def schur(self) -> tuple[np.ndarray, Any]:
        """The poles and a sparse `Q`. The blocks are normal, so their Schur form is diagonal."""
        is_pair = self.blocks.w != 0
        scales = 1 / np.sqrt(1 + is_pair)
        return self.poles, self.blocks.matrix(scales, 1j * is_pair * scales)

    @cached_property
    def unit_input(self) -> ModalSystem:
        if self._original:
            return self._original.unit_input
        a, w, partner = self.blocks
        index = np.arange(len(a))
        blocks = ModalEntries(a, np.abs(w) * np.sign(index - partner), partner)
        return ModalSystem.of_blocks(blocks, 1. * (index <= partner)[:, None], np.zeros((0, len(a))))

    def _solve(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Solve by Cramer's rule on each block. The last axis of `X` is the state, and `shifts` broadcasts."""
        a, w, partner = self.blocks
        determinants = shifts - self.poles
        determinants *= shifts - self.poles.conj()
        solutions = (shifts - a) * X
        solutions += w * X[..., partner]
        solutions *= np.reciprocal(determinants, out=determinants)
        return solutions

    def __call__(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._solve(shifts[:, None] + 0j, X.T).T

    def gain(self, shifts: np.ndarray) -> np.ndarray:
        return 1 / np.abs(shifts[:, None] - self.poles).min(axis=1)

    def sweep(self, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._solve(shifts[:, None, None] + 0j, X.T)
