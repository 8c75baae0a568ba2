"""Pickles public objects, with what they computed, for `test_stored_objects.py`.

Run it on a release as `python store.py COMMIT.pickle.gz`.
"""

import gzip
import inspect
import sys
import warnings

import numpy as np
from pymor.core.pickle import dumps
from pymor.models.iosys import LTIModel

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


if __name__ == '__main__':
    warnings.simplefilter('ignore', tl.AccuracyWarning)
    with gzip.open(sys.argv[1], 'wb') as file:
        file.write(dumps({name: (stored, figures(stored)) for name, stored in objects().items()}))
