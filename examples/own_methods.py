"""How do I build a method of my own? Three from the literature take a few lines each."""

import numpy as np
from pymor.algorithms.gram_schmidt import gram_schmidt
from pymor.core.logger import set_log_levels
from pymor.models.examples import penzl_example
from pymor.operators.constructions import VectorArrayOperator
from pymor.reductors.basic import LTIPGReductor

import pymor_tl as tl


class TwoSidedIteration:
    """TL-TSIA of Das, Krishnaswamy and Majhi: project onto the ranges of the mixed Gramians, again and again."""

    def __init__(self, fom, window):
        self.fom, self.window = fom, window

    def reduce(self, r, steps=20):
        rom = tl.TLBTReductor(self.fom, self.window).reduce(r)
        for _ in range(steps):
            V, W = (gram_schmidt(tl.mixed_gramian(self.fom, rom, self.window, typ), atol=0, rtol=0) for typ in 'co')
            rom = LTIPGReductor(self.fom, W, V).reduce()
        return rom


class ApproximateTruncation(tl.TLBTReductor):
    """Zulfiqar, Sreeram and Du, Section 6: truncate with the Gramians that an iterate of a higher order yields."""

    def _gramians(self):
        iteration = tl.TLIRKAReductor(self.fom, self.window)
        iteration.reduce(12)
        return iteration.approximate_gramian('c_lr'), iteration.approximate_gramian('o_lr')


class StableTruncation(tl.TLBTReductor):
    """Gugercin and Antoulas: make the right-hand sides of the Lyapunov equations semidefinite, to keep stability."""

    def _gramians(self):
        A, E = self.fom.A, self.fom.E
        Zc, Zo = super()._gramians()
        B = absolute_factor(A.apply(Zc), E.apply(Zc))
        C = absolute_factor(A.apply_adjoint(Zo), E.apply_adjoint(Zo))
        modified = self.fom.with_(B=VectorArrayOperator(B), C=VectorArrayOperator(C, adjoint=True), D=None)
        return modified.gramian('c_lr'), modified.gramian('o_lr')


def absolute_factor(X, Y):
    """Return a factor of |X Yᵀ + Y Xᵀ|, the matrix with the magnitudes of its eigenvalues."""
    basis = X.copy()
    basis.append(Y)
    basis = gram_schmidt(basis, atol=0)
    half = basis.inner(X) @ Y.inner(basis)
    values, vectors = np.linalg.eigh(half + half.T)
    kept = abs(values) > 1e-7 * abs(values).max()  # The Gramians are right to this fraction.
    return basis.lincomb(vectors[:, kept] * np.sqrt(abs(values[kept])))


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR'})
    methods = [TwoSidedIteration, ApproximateTruncation, StableTruncation, tl.TLBTReductor, tl.FHIRKAReductor]
    print(tl.compare(penzl_example(), 0.1, [8, 10], methods, relative=False))
