"""Reduce a Stokes flow from scikit-fem, whose pressure is an algebraic unknown, and get the pressure back."""

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from skfem import Basis, BilinearForm, ElementTriP1, ElementTriP2, ElementVector, LinearForm, MeshTri
from skfem.helpers import ddot, div, dot, grad

import pymor_tl as tl

velocity = Basis(MeshTri().refined(4), ElementVector(ElementTriP2()))
pressure = velocity.with_element(ElementTriP1())
free = velocity.complement_dofs(velocity.get_dofs())     # no slip on the walls


def bump(x, y, component):
    """Return the weights of one velocity component around a point."""
    form = LinearForm(lambda v, w: v[component] * np.exp(-50 * ((w.x[0] - x)**2 + (w.x[1] - y)**2)))
    return np.append(form.assemble(velocity)[free], np.zeros(pressure.N - 1))


M = BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)[free][:, free]
K = BilinearForm(lambda u, v, _: ddot(grad(u), grad(v))).assemble(velocity)[free][:, free]
# The pressure of an enclosed flow is known up to a constant only, so one value is fixed.
G = BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)[1:][:, free]
A = sps.bmat([[-K, G.T], [G, None]], format='csc')
E = sps.block_diag([M, sps.csc_matrix((pressure.N - 1, pressure.N - 1))], format='csc')
fom = LTIModel.from_matrices(A, bump(0.3, 0.3, 0)[:, None], np.array([bump(0.6, 0.5, 0), bump(0.6, 0.5, 1)]), None, E)

reductor = tl.TLBTReductor(fom, 0.1)
rom = reductor.reduce(8)
state = reductor.reconstruct(rom.solution_space.ones()).to_numpy()
print(f'From {fom.order} to {rom.order} states, with a relative error of {tl.h2_error(fom, rom, 0.1, True):.1e}')
print(f'A reconstructed state has pressures up to {np.abs(state[len(free):]).max():.1e}, '
      f'and a divergence of {np.abs(G @ state[:len(free)]).max():.0e}')
