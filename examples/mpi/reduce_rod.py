"""How do I reduce a distributed model? Through pyMOR's MPI wrappers. Needs the extra mpi.

    mpiexec -n 2 python examples/mpi/reduce_rod.py

Importing pyMOR sends all ranks but the first into its event loop, so this script runs once. That import must come
before the one of `rod`, which those ranks load on demand.
"""

import numpy as np
import scipy.sparse as sps
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.models.mpi import mpi_wrap_model

import pymor_tl as tl
import rod


def main():
    set_log_levels({'pymor': 'ERROR'})
    distributed = mpi_wrap_model(rod.piece, mpi_spaces=(rod.PieceSpace,), space_type=rod.RodSpace)
    B, C = rod.ports(np.arange(1, rod.POINTS + 1) / (rod.POINTS + 1))
    serial = LTIModel.from_matrices(sps.diags(rod.STENCIL, [-1, 0, 1], 2 * [rod.POINTS], format='csc'), B, C.T)

    for name, fom in (('distributed', distributed), ('serial', serial)):
        for window, cls in ((tl.TimeInterval(0.1), tl.TLIRKAReductor), (tl.FrequencyBand(10, 100), tl.FLBTReductor)):
            reductor = cls(fom, window)
            rom = reductor.reduce(4)
            observed = np.linalg.norm(tl.gramian(fom, window, 'o_lr').norm())
            print(f'{name} {cls.__name__}: norm {tl.h2_norm(fom, window):.10e} '
                  f'error {tl.h2_error(fom, rom, window):.4e} '
                  f'observability {observed:.10e} basis {type(reductor.V).__name__}')


main()
