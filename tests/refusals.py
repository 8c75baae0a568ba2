"""The calls that the package refuses, under the page of the manual that says so. Every other call must work.

The models and windows are those of `end_to_end/test_every_combination.py`. Where several rows cover a call, it may
raise the error of any.
"""

import re
from typing import NamedTuple

ANY = None


class Refusal(NamedTuple):
    calls: list[str]
    """Functions, constructors, and methods as `Class.method option`."""
    models: list[str] | None
    windows: list[str] | None
    error: type
    words: str
    """A pattern for the message."""

    def covers(self, call, model, window):
        return call in self.calls and model in (self.models or [model]) and window in (self.windows or [window])

    def describes(self, error):
        names_internals = re.search(r'\b_[A-Z]|Window\b|Source\b|Pencil\b|WindowedReductor', str(error))
        return isinstance(error, self.error) and re.search(self.words, str(error)) and not names_internals


def reductors(names):
    return [f'{name}Reductor' for name in names.split()]


def method(name, classes):
    return [f'{cls}.{name}' for cls in classes]


# Calls
IN_TIME = reductors('TLBT TLIRKA TLTSIA TLHMOR TLPORK FHIRKA')
ON_BANDS = reductors('FLBT FLIRKA FLTSIA FLHMOR FLPORK FLOptimal')
TRUNCATIONS = reductors('TLBT FLBT')
ITERATIONS = reductors('TLIRKA TLTSIA TLHMOR FLIRKA FLTSIA FLHMOR')
PORK = reductors('TLPORK FLPORK')
STRUCTURED = reductors('Passive SecondOrder')
PARAMETRIC = reductors('Parametric')
REDUCTORS = IN_TIME + ON_BANDS + STRUCTURED
NORMS = ['h2_norm', 'h2_error', 'h2_inner', 'peak_error', 'optimality', 'hsv', 'compare']
REDUCTIONS = method('reduce', REDUCTORS)
GRAMIANS = ['gramian', 'mixed_gramian']
ARRAYS = ['poles_and_residues', 'state_space']
PLOTS = ['plot_error', 'plot_response']
IN_TIME_ALONE = ['impulse_response', 'output_error', 'error_gain', *method('reduce_to_output_error', REDUCTORS)]

# Models
SAMPLES = ['frequency samples', 'impulse samples', 'step samples']
FUNCTIONS = ['function', 'delay']
STATELESS = FUNCTIONS + SAMPLES
DISCRETE = ['discrete', 'discrete instationary']
WITH_D = ['two inputs', 'descriptor']
CONTINUOUS = ['lti', 'initial state', 'port-Hamiltonian', 'second order', 'parametric', 'instationary',
              'parametric instationary']
WITHOUT_PARAMETERS = ['lti', 'unstable', 'initial state', 'complex', 'port-Hamiltonian', 'second order', 'instationary',
                      *DISCRETE, *WITH_D]

# Windows
IMPULSES = ['interval', 'intervals', 'interval and outside']
STEPS = ['late step', 'decades']
BANDS = ['band', 'bands', 'relative band', 'band and outside']
OUTSIDE = ['interval and outside', 'band and outside']
WEIGHTED = ['relative band', 'decades', *OUTSIDE]

REFUSALS = [
    # api.md
    Refusal(IN_TIME, ANY, BANDS, TypeError, 'must be a TimeInterval'),
    Refusal(ON_BANDS, ANY, IMPULSES + STEPS, TypeError, 'must be a FrequencyBand'),
    Refusal(method('reduce stable', PORK + STRUCTURED), ANY, ANY, TypeError, 'stable belongs to'),
    Refusal(method('reduce keep_unstable', PORK + STRUCTURED), ANY, ANY, TypeError, 'keep_unstable belongs to'),
    Refusal(method('reduce match_dc', ITERATIONS + PORK), ANY, ANY, TypeError, 'match_dc belongs to'),
    Refusal(method('reduce start', TRUNCATIONS + STRUCTURED), ANY, ANY, TypeError, 'order must be an integer'),
    # A tolerance out of reach, since these models do not have the structure.
    Refusal(method('reduce_to_tolerance', STRUCTURED), ['unstable'], ['band', 'relative band'], ValueError,
            'cannot be reached'),
    Refusal(['PassiveReductor.reduce_to_tolerance'], ['second order'], ['relative band'], ValueError,
            'cannot be reached'),

    # simulation.md
    Refusal(ITERATIONS, ANY, STEPS, NotImplementedError, 'of the step response'),

    # control.md
    Refusal(['error_gain'], ANY, ['intervals', 'interval and outside', *STEPS, *BANDS], ValueError,
            'needs a TimeInterval from 0'),
    Refusal(method('state_error', REDUCTORS), ['descriptor'], STEPS + BANDS, NotImplementedError,
            'needs an interval for impulses'),

    # weights.md
    Refusal([*ITERATIONS, 'h2_lower_bounds', 'transfer_function'], ANY, WEIGHTED, NotImplementedError,
            'with (a time weight|a frequency weight|the weight outside)'),
    Refusal(PARAMETRIC, ANY, OUTSIDE, NotImplementedError, 'with the weight outside'),
    Refusal([*NORMS, *REDUCTIONS, *GRAMIANS], ['unstable'], OUTSIDE, ValueError, 'outside needs stable models'),
    Refusal(NORMS + REDUCTIONS, ['complex'], OUTSIDE, ValueError, 'outside needs a model with real matrices'),
    Refusal([*NORMS, *REDUCTORS, 'plot_error'], STATELESS, OUTSIDE, ValueError, 'outside needs a model with matrices'),
    Refusal(NORMS + REDUCTIONS, WITH_D, ['band and outside'], ValueError, 'has a feedthrough D'),
    Refusal(['FLBTReductor.reduce match_dc'], CONTINUOUS, ['band and outside'], ValueError, 'changes D'),

    # without-matrices.md
    Refusal([*NORMS, *REDUCTIONS, *PLOTS, 'h2_lower_bounds', 'transfer_function'], ['complex'], IMPULSES + STEPS,
            NotImplementedError, 'complex.*needs a FrequencyBand'),
    Refusal([*IN_TIME_ALONE, *GRAMIANS, *ARRAYS, *method('approximate_gramian', REDUCTORS),
             *method('reduce keep_unstable', REDUCTORS)], ['complex'], ANY, NotImplementedError,
            'complex.*needs a FrequencyBand'),
    Refusal(method('reduce', ITERATIONS + PORK), ['complex'], BANDS, TypeError, 'needs a model with real matrices'),
    Refusal(ITERATIONS + PORK, STATELESS, ANY, TypeError, 'needs a model with real matrices'),
    Refusal([*PARAMETRIC, *GRAMIANS, 'transfer_function', *ARRAYS,
             *method('approximate_gramian', REDUCTORS)], STATELESS, ANY, TypeError, 'has no states'),
    Refusal(method('reconstruct', REDUCTORS) + method('state_error', REDUCTORS), ['complex', *STATELESS], ANY,
            TypeError, 'needs states'),
    Refusal(method('reduce keep_unstable', REDUCTORS), STATELESS, ANY, TypeError, 'keep_unstable=True needs'),
    Refusal([*IN_TIME_ALONE, 'hsv'], SAMPLES, ANY, TypeError, 'samples only'),
    Refusal(['h2_lower_bounds'], SAMPLES, ANY, NotImplementedError, 'no lower bound on the samples'),
    Refusal([*NORMS, *REDUCTORS, *PLOTS, 'h2_lower_bounds'], ['frequency samples'], IMPULSES + STEPS, ValueError,
            'needs a FrequencyBand'),
    Refusal([*NORMS, *REDUCTORS, *PLOTS, 'h2_lower_bounds'], ['impulse samples'], STEPS + BANDS, ValueError,
            "needs a TimeInterval with input='impulse'"),
    Refusal([*NORMS, *REDUCTORS, *PLOTS, 'h2_lower_bounds'], ['step samples'], IMPULSES + BANDS, ValueError,
            "needs a TimeInterval with input='step'"),
    Refusal(method('reduce match_dc', REDUCTORS), ['impulse samples', 'step samples'], ANY, ValueError,
            'needs the DC gain'),

    # structure.md and discrete-time.md
    Refusal(['PassiveReductor'], ['two inputs'], ANY, ValueError, 'as many inputs as outputs'),
    Refusal(STRUCTURED, DISCRETE, ANY, NotImplementedError, 'in discrete time'),

    # parameters.md
    Refusal(PARAMETRIC, WITHOUT_PARAMETERS, ANY, ValueError, 'has no parameters'),
]
