import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.models.iosys import LTIModel

import pymor_tl as tl
from models import chain, ladder
from pymor_tl._model_kinds import checked_sources
from reference import assert_close


@pytest.mark.parametrize('make', [lambda: ladder(20000), lambda: chain(10000, sensor=5)], ids=['ladder', 'chain'])
@pytest.mark.slow
def test_states_beyond_the_horizon_change_nothing(make):
    A, B, C, _, _ = make().to_matrices()
    # A second sensor and an initial state lie far from the input, and from each other.
    C, initial_data = np.vstack([C, np.eye(1, 20000, 4000)]), np.eye(1, 20000, 8000)[0]
    fom = LTIModel.from_matrices(A, B, C, T=10, time_stepper=ImplicitMidpointTimeStepper(20), initial_data=initial_data)
    whole = fom.with_(shifted_system_solver=ScipySpSolveSolver())
    with np.errstate(all='ignore'):
        orders = [full.pencil.order for full in checked_sources(10, None, fom=fom, whole=whole)]
    assert 2 * orders[0] <= orders[1] == 20000 == len(tl.h2_lower_bounds(fom, 10)) - 1
    assert tl.h2_norm(fom, 10) == pytest.approx(tl.h2_norm(whole, 10), rel=1e-8)
    probe = np.random.default_rng(0).normal(size=20000)
    for typ in ('c_lr', 'o_lr'):
        Z, expected = (tl.gramian(model, 10, typ).to_numpy() for model in (fom, whole))
        assert_close(Z @ (probe @ Z), expected @ (probe @ expected), 1e-7)
    reductor = tl.TLBTReductor(fom, 10)
    rom = reductor.reduce(4)
    assert_close(fom.A.apply2(reductor.W, reductor.V), rom.A.matrix, 1e-9)
