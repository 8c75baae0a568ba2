"""How do I reduce a vibrating structure for a band? Pass its `SecondOrderModel`. Needs the extra fem."""

import matplotlib.pyplot as plt
import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel
from skfem import Basis, BilinearForm, ElementTriMorley, MeshTri
from skfem.helpers import dd, ddot, trace

import pymor_tl as tl

THICKNESS, YOUNG, POISSON, DENSITY = 3e-3, 210e9, 0.3, 7850
RIGIDITY = YOUNG * THICKNESS**3 / (12 * (1 - POISSON**2))


@BilinearForm
def stiffness(u, v, _):
    return RIGIDITY * ((1 - POISSON) * ddot(dd(u), dd(v)) + POISSON * trace(dd(u)) * trace(dd(v)))


@BilinearForm
def mass(u, v, _):
    return DENSITY * THICKNESS * u * v


def clamped_plate():
    """Return a steel plate of 1 m × 0.7 m, from a point force to the deflection at another point."""
    basis = Basis(MeshTri.init_tensor(np.linspace(0, 1, 41), np.linspace(0, 0.7, 29)), ElementTriMorley())
    free = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[free][:, free] for form in (mass, stiffness))
    force, sensor = basis.probes(np.array([[0.31, 0.72], [0.23, 0.41]])).toarray()[:, free]
    # Rayleigh damping of 0.5% at two frequencies.
    low, high = 250, 6000
    D = 2 * 0.005 / (low + high) * (low * high * M + K)
    return SecondOrderModel.from_matrices(M, D, K, force[:, None], sensor[None])


set_log_levels({'pymor': 'ERROR'})
fom, band = clamped_plate(), tl.FrequencyBand(600, 2000)
reductor = tl.FLBTReductor(fom, band)
rom = reductor.reduce(30)
print(f'{fom.order} unknowns reduced to {rom.order} states: relative error '
      f'{tl.h2_error(fom, rom, band, relative=True):.1e} on the band')
print(f'reconstruct gives all {reductor.reconstruct(rom.solution_space.ones()).dim} displacements.')
tl.plot_response(fom, {'FLBT, 30 states': rom}, band, hertz=True)
plt.savefig('plate.png', dpi=150)
