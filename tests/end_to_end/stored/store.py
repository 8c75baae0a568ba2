"""Pickles public objects, with what they computed, for `test_stored_objects.py`.

Run it on a release as `python store.py COMMIT.pickle.gz`. From bdf261a on, `python store.py --newer FILE` stores the
weights, samples, structures and parameters that the first releases lack. From 08b8958 on, `--models` stores each class
that holds a model.
"""

import gzip
import inspect
import sys
import warnings

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.timestepping import ExplicitEulerTimeStepper
from pymor.core.pickle import dumps
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel, SecondOrderModel

import pymor_tl as tl

POINT = 1.3 + 0.4j


def objects():
    """Return the objects by name, with all kinds that the release has."""
    rng = np.random.default_rng(0)
    A, B, C, D = np.diag([-0.1, -0.3, -0.6, -0.9]), *(rng.normal(size=shape) for shape in ((4, 2), (1, 4), (1, 2)))
    fom = LTIModel.from_matrices(A, B, C, D)
    interval, band = tl.TimeInterval(1, 9), tl.FrequencyBand(0.5, 2)
    cases = {'interval': (fom, interval), 'band': (fom, band)}
    if 'input' in inspect.signature(tl.TimeInterval).parameters:
        steps, sampled = tl.TimeInterval(1, 9, input='step'), fom.with_(sampling_time=0.5)
        improper = fom + LTIModel.from_matrices(np.eye(2), np.ones((2, 2)), np.eye(1, 2), None, np.eye(2, k=1))
        cases |= {'steps': (fom, steps), 'intervals': (fom, interval | tl.TimeInterval(11, 12)),
                  'bands': (improper, band | tl.FrequencyBand(3, 4)), 'sampled interval': (sampled, tl.TimeInterval(9)),
                  'sampled steps': (sampled, steps | tl.TimeInterval(11, 12, input='step')),
                  'sampled band': (sampled, band)}
    stored = {}
    for name, (model, window) in cases.items():
        optimal, truncation = (tl.FLOptimalReductor, tl.FLBTReductor) if 'band' in name else (tl.FHIRKAReductor,
                                                                                              tl.TLBTReductor)
        reductors = optimal(model, window), truncation(model, window)
        rom, _ = (reductor.reduce(2) for reductor in reductors)
        stored[name] = {'window': window, 'function': tl.transfer_function(model, window), 'reductors': reductors,
                        'report': tl.optimality(model, rom, window),
                        'comparison': tl.compare(model, window, 2, optimal)}
    return stored


def figures(stored):
    """Return what the objects of one case say."""
    function, (optimal, truncation), comparison = stored['function'], stored['reductors'], stored['comparison']
    gramian = optimal.approximate_gramian('c_lr').to_numpy()
    states = truncation.reconstruct(comparison[0].rom.solution_space.from_numpy(np.ones(len(truncation.V)))).to_numpy()
    return [function.tf(POINT), function.dtf(POINT), gramian @ gramian.T, states, optimal.sigma_list[-1],
            stored['report'].worst, comparison[0].error, tl.h2_norm(comparison.fom, stored['window'])]


def newer_objects():
    """Return reductors for the newer kinds of model and window, each with its result, and a solver."""
    heat = heat_equation_1d_example(0.2).with_(name='heat')
    weighted = tl.TimeInterval(3).weighted(inputs=[2])
    omega = np.linspace(0, 5, 30)
    spectrum = tl.FrequencyData(omega, 1 / (1j * omega + 1) + 1 / (1j * omega + 4))
    steps = tl.TimeData(omega, 2 - np.exp(-omega) - np.exp(-4 * omega), input='step')
    bands = (tl.FrequencyBand(1, 2) | tl.FrequencyBand(3, 5)).weighted(frequency='relative')
    reductors = [tl.ParametricReductor(heat, weighted, [1, 1.1]), tl.SecondOrderReductor(heat, weighted, mu=1),
                 tl.TLBTReductor(heat, weighted, mu=1), tl.PassiveReductor(spectrum, tl.FrequencyBand(5)),
                 tl.FLOptimalReductor(spectrum, bands), tl.FHIRKAReductor(steps, tl.TimeInterval(5, input='step'))]
    return [(reductor, reductor.reduce(1)) for reductor in reductors], tl.IterativeSolver(1e-7)


def errors(results):
    """Return the error of each pair of a reductor and its result."""
    return [tl.h2_error(reductor.fom, rom, reductor.window, mu=1 if reductor.fom.parameters else None)
            for reductor, rom in results]


def holders():
    """Return objects that hold models. Each goes into a pickle of its own, so that none repairs another."""
    def rod(n=6):
        A, E = (sps.diags(row, [-1, 0, 1], (n, n), format='csc') for row in ([1., -2.5, 1.], [0.1, 1., 0.1]))
        return LTIModel.from_matrices(A, np.eye(n, 1), np.eye(1, n), E=E, name='rod')

    def with_result(reductor, **options):
        return reductor.reduce(2, **options), reductor

    started = LTIModel.from_matrices(*rod().to_matrices('dense')[:3], T=3, time_stepper=ExplicitEulerTimeStepper(300),
                                     initial_data=np.ones((6, 1)), name='rod')
    K = -rod(3).A.matrix.toarray()
    chain = SecondOrderModel.from_matrices(np.eye(3), K / 9, K, np.eye(3, 1), np.eye(1, 3), name='chain')
    heat = heat_equation_1d_example(0.2).with_(name='heat')
    decades = tl.TimeInterval(0.1, 3).weighted(time='relative', scale='log')
    return {'sparse': with_result(tl.TLBTReductor(rod(), 3)),
            'initial data': with_result(tl.TLBTReductor(started, 3)),
            'outside': with_result(tl.FHIRKAReductor(rod(), tl.TimeInterval(3).weighted(outside=0.1))),
            'passive': with_result(tl.PassiveReductor(rod(), decades, symmetric=True), match_dc=True),
            'second order': with_result(tl.FLBTReductor(chain, (0, 3))),
            'second-order result': with_result(tl.SecondOrderReductor(rod(), tl.FrequencyBand(3))),
            'function': tl.FLBTReductor(rod().transfer_function, (0, 3)),
            'filter': tl.FrequencyBand(3).weighted(frequency=rod()),
            'comparison': tl.compare(rod(), 3, 2, tl.TLBTReductor),
            'row': tl.compare(rod(), 3, 2, tl.TLBTReductor)[0],
            'instationary': tl.TLBTReductor(heat, 1, mu=1).reduce(2),
            'bare': tl.TLBTReductor(started, 3).reduce(2)}


def models_of(holder):
    """Return the models that a user can take from one of the `holders`."""
    if isinstance(holder, tuple):
        return [holder[0], holder[1].fom]
    if hasattr(holder, 'to_lti'):
        return [holder.to_lti()]
    return [getattr(holder, name) for name in ('fom', 'rom', 'frequency') if hasattr(holder, name)] or [holder]


def values(holder):
    """Return the transfer function and its derivative for each model of a holder, and its output if it has one."""
    models = models_of(holder)
    functions = [getattr(model, 'transfer_function', model) for model in models]
    return [*(function.eval_tf(POINT) for function in functions), *(function.eval_dtf(POINT) for function in functions),
            *(model.output(input=[1]) for model in models if getattr(model, 'T', None))]


if __name__ == '__main__':
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    if sys.argv[1] == '--newer':
        results, solver = newer_objects()
        content = results, solver, errors(results)
    elif sys.argv[1] == '--models':
        content = {name: (dumps(holder), values(holder)) for name, holder in holders().items()}
    else:
        content = {name: (stored, figures(stored)) for name, stored in objects().items()}
    with gzip.open(sys.argv[-1], 'wb') as file:
        file.write(dumps(content))
