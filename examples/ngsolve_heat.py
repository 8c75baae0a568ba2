"""How do I reduce an NGSolve model? Through pyMOR's bindings; it never becomes a matrix. Needs the extra ngsolve."""

import ngsolve as ngs
from ngsolve.meshes import MakeStructured2DMesh
from pymor.bindings.ngsolve import NGSolveMatrixOperator, NGSolveVectorSpace
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator

import pymor_tl as tl


def heat_model(cells):
    """Return heat conduction in the unit square, held at zero on the left, with a source and two sensors."""
    elements = ngs.H1(MakeStructured2DMesh(nx=cells, ny=cells), order=2, dirichlet='left')
    space, (u, v) = NGSolveVectorSpace(elements), elements.TnT()

    def operator(integrand):
        return NGSolveMatrixOperator(ngs.BilinearForm(integrand * ngs.dx).Assemble().mat, space, space)

    def bumps(*centres):
        vectors = space.zeros(len(centres))
        for vector, (x, y) in zip(vectors.vectors, centres, strict=True):
            weight = ngs.exp(-100 * ((ngs.x - x)**2 + (ngs.y - y)**2))
            vector.real_part.impl.vec.data = ngs.LinearForm(weight * v * ngs.dx).Assemble().vec
        return vectors

    return LTIModel(operator(-ngs.grad(u) * ngs.grad(v)), VectorArrayOperator(bumps((0.3, 0.3))),
                    VectorArrayOperator(bumps((0.5, 0.4), (0.7, 0.7)), adjoint=True), E=operator(u * v))


if __name__ == '__main__':
    set_log_levels({'pymor': 'ERROR'})
    fom = heat_model(30)
    reductor = tl.TLIRKAReductor(fom, 0.1)
    rom = reductor.reduce(6)
    print(f'{fom.order} states reduced to {rom.order}: relative error {tl.h2_error(fom, rom, 0.1, relative=True):.1e}')
    print(f'The basis lies in {type(reductor.V.space).__name__}.')
