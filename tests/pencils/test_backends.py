"""Models that are not plain matrices, against the same models as matrices."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sps
from matplotlib.figure import Figure
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.vectorarrays.list import NumpyListVectorSpace

import pymor_tl as tl
from models import chain
from reference import (
    BAND_REDUCTORS,
    MAY_BE_STABILIZED,
    TIME_REDUCTORS,
    WINDOWS,
    assert_close,
    lti,
    random_matrices,
    suited,
    unconverged_allowed,
)

EXAMPLES = Path(__file__).parents[2] / 'examples'


@pytest.mark.parametrize('cells', [100, 2000])
@pytest.mark.parametrize('cls', [tl.TLBTReductor, tl.TLIRKAReductor, tl.FHIRKAReductor])
def test_parametric_model_of_the_builtin_discretizer(cells, cls):
    fom, norms = heat_equation_1d_example(diameter=1 / cells, nt=30).to_lti(), []
    for mu in (0.5, {'diffusion': 2}):
        matrices = LTIModel.from_matrices(*fom.to_matrices(mu=fom.parameters.parse(mu)))
        norms.append(tl.h2_norm(fom, 1, mu=mu))
        assert norms[-1] == pytest.approx(tl.h2_norm(matrices, 1), rel=1e-9)
    assert abs(norms[0] / norms[1] - 1) > 0.1
    reductor = cls(fom, 1, mu=2)
    with unconverged_allowed():
        rom = reductor.reduce(7)
    assert tl.h2_error(fom, rom, 1, mu=2) == pytest.approx(tl.h2_error(matrices, rom, 1), rel=0.01)
    states = reductor.reconstruct(rom.solve(input='sin(5 * t[0])'))
    assert_close(states.to_numpy(), fom.solve(mu=2, input='sin(5 * t[0])').to_numpy(), 0.01)


@pytest.mark.parametrize('masses', [30, 1000])
def test_second_order_model(masses):
    matrices = chain(masses, sensor=5)
    K, M = sps.diags([-2., 4., -2.], [-1, 0, 1], (masses, masses), format='csc'), 2 * sps.identity(masses, format='csc')
    fom = SecondOrderModel.from_matrices(M, 0.01 * (M + K), K, 2 * np.eye(masses, 1), np.eye(1, masses, 5)).to_lti()
    reductor = tl.TLBTReductor(fom, 15)
    rom, expected = reductor.reduce(8), tl.TLBTReductor(matrices, 15).reduce(8)
    assert reductor.V in fom.solution_space
    assert tl.h2_norm(fom, 15) == pytest.approx(tl.h2_norm(matrices, 15), rel=1e-9)
    assert tl.h2_error(expected, rom, 15) < 0.01 * tl.h2_error(fom, rom, 15)


@pytest.mark.parametrize('window', WINDOWS, ids=str)
@MAY_BE_STABILIZED
def test_small_nonsymmetric_model_on_lists_of_vectors(window):
    matrices = lti(*random_matrices(1, mass=True))
    space = NumpyListVectorSpace(matrices.order)
    A, E = (NumpyListVectorArrayMatrixOperator(op.matrix) for op in (matrices.A, matrices.E))
    fom = LTIModel(A, VectorArrayOperator(space.from_numpy(matrices.B.matrix)),
                   VectorArrayOperator(space.from_numpy(matrices.C.matrix.T), adjoint=True), E=E)
    for typ in ('c_dense', 'o_dense'):
        assert_close(tl.gramian(fom, window, typ), tl.gramian(matrices, window, typ), 1e-10)
    reductor = suited(tl.TLBTReductor, window)(fom, window)
    rom, expected = reductor.reduce(4), suited(tl.TLBTReductor, window)(matrices, window).reduce(4)
    assert reductor.V in space
    assert tl.h2_error(expected, rom, window, relative=True) < 1e-10


@pytest.fixture(scope='module')
def ngsolve_pair():
    pytest.importorskip('ngsolve')
    fom = importlib.import_module('ngsolve_heat').heat_model(8)
    free = np.array(list(fom.solution_space.V.FreeDofs()))
    A, E = (sps.csr_matrix(tuple(np.array(part) for part in op.matrix.CSR()))[free][:, free] for op in (fom.A, fom.E))
    return fom, LTIModel.from_matrices(A, fom.B.array.to_numpy()[free], fom.C.array.to_numpy()[free].T, E=E), free


@pytest.mark.parametrize('cls', TIME_REDUCTORS + BAND_REDUCTORS)
@MAY_BE_STABILIZED
def test_ngsolve_reductions(ngsolve_pair, monkeypatch, cls):
    fom, matrices, _ = ngsolve_pair
    monkeypatch.delattr('pymor.bindings.ngsolve.NGSolveVector.to_numpy')
    window = tl.TimeInterval(0.1) if cls in TIME_REDUCTORS else tl.FrequencyBand(10, 200)
    reductor = cls(fom, window)
    with unconverged_allowed():
        rom, expected = reductor.reduce(3), cls(matrices, window).reduce(3)
    assert reductor.V in fom.solution_space
    assert tl.h2_norm(fom, window) == pytest.approx(tl.h2_norm(matrices, window), rel=1e-8)
    # The reduced states are nearly those whose free responses the full ones have.
    states = reductor.project(reductor.reconstruct(rom.solution_space.from_numpy(np.eye(3))))
    assert states in rom.solution_space
    assert_close(rom.C.apply(states).to_numpy(), rom.C.matrix, 0.5)
    assert tl.h2_error(fom, rom, window) == pytest.approx(tl.h2_error(matrices, expected, window), rel=0.01)


@pytest.mark.parametrize('side', 'co')
def test_ngsolve_gramians(ngsolve_pair, side):
    fom, matrices, free = ngsolve_pair
    Z = tl.gramian(fom, 0.1, f'{side}_lr').to_numpy()[free]
    assert_close(Z @ Z.T, tl.gramian(matrices, 0.1, f'{side}_dense'), 1e-7)


@pytest.mark.parametrize('violation', [3e-15, 1])
def test_ngsolve_initial_data_that_breaks_the_dirichlet_condition(violation):
    pytest.importorskip('ngsolve')
    fom = importlib.import_module('ngsolve_heat').heat_model(5)
    free = np.array(list(fom.solution_space.V.FreeDofs()))
    initial_data = fom.solution_space.from_numpy(np.where(free, 1., violation)[:, None])
    fom = fom.with_(T=2, time_stepper=ImplicitEulerTimeStepper(10), initial_data=initial_data)
    assert tl.h2_norm(fom, 2) == pytest.approx(5.83751e-4, rel=1e-6)


def test_ngsolve_plot_on_a_band(ngsolve_pair, recwarn):
    band = tl.FrequencyBand(10, 200)
    gains = [tl.plot_response(model, [], band, Figure().subplots()).lines[0].get_ydata() for model in ngsolve_pair[:2]]
    assert_close(*gains, 1e-7)
    assert [warning for warning in recwarn if warning.category is not DeprecationWarning] == []


@pytest.mark.slow
def test_model_distributed_over_two_ranks():
    pytest.importorskip('mpi4py')
    mpiexec = shutil.which('mpiexec', path=os.pathsep.join([str(Path(sys.executable).parent), os.environ['PATH']]))
    if mpiexec is None:
        pytest.skip('mpiexec is not installed')
    result = subprocess.run([mpiexec, '-n', '2', sys.executable, EXAMPLES / 'mpi' / 'reduce_rod.py'],
                            capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stderr
    assert 'Warning' not in result.stderr
    lines = [line.split() for line in result.stdout.splitlines() if 'Reductor:' in line]
    assert len(lines) == 4
    for distributed, serial in zip(lines[:2], lines[2:], strict=True):
        assert distributed[-1].startswith('MPIVectorArray')
        for column, rtol in ((3, 1e-8), (5, 0.01), (7, 1e-7)):
            assert float(distributed[column]) == pytest.approx(float(serial[column]), rel=rtol, abs=0)
