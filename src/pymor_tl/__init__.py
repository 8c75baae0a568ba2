"""Time- and frequency-limited model order reduction for pyMOR."""

from pymor_tl._algorithms.optimality_conditions import OptimalityReport
from pymor_tl._analysis.arrays import StateSpace, state_space
from pymor_tl._analysis.gramians import gramian, hsv, mixed_gramian
from pymor_tl._analysis.lower_bounds import h2_lower_bounds
from pymor_tl._analysis.norms import h2_error, h2_inner, h2_norm, peak_error
from pymor_tl._analysis.optimality import optimality
from pymor_tl._analysis.output_errors import error_gain, output_error
from pymor_tl._analysis.pole_residue_form import PolesAndResidues, poles_and_residues
from pymor_tl._analysis.responses import impulse_response
from pymor_tl._analysis.transfer_function import transfer_function
from pymor_tl._base.messages import AccuracyWarning
from pymor_tl._compare.plots import plot_error, plot_response
from pymor_tl._compare.results import Comparison, Row
from pymor_tl._compare.run import compare
from pymor_tl._models.instationary import ReducedInstationaryModel
from pymor_tl._pencils.solvers.krylov_solver import IterativeSolver
from pymor_tl._reductors.bt import FLBTReductor, TLBTReductor
from pymor_tl._reductors.h2 import (
    FLHMORReductor,
    FLIRKAReductor,
    FLPORKReductor,
    FLTSIAReductor,
    TLHMORReductor,
    TLIRKAReductor,
    TLPORKReductor,
    TLTSIAReductor,
)
from pymor_tl._reductors.optimal import FHIRKAReductor, FLOptimalReductor
from pymor_tl._reductors.parametric import ParametricReductor
from pymor_tl._reductors.passive import PassiveReductor
from pymor_tl._reductors.second_order import SecondOrderReductor
from pymor_tl._samples.data import FrequencyData, TimeData
from pymor_tl._stored import _blank, _pickle_by_public_name, _provide_retired_classes
from pymor_tl._windows.public import FrequencyBand, TimeInterval, WeightedWindow, WindowUnion

__version__ = '0.2.0'
__all__ = [
    'AccuracyWarning',
    'FHIRKAReductor',
    'FLBTReductor',
    'FLHMORReductor',
    'FLIRKAReductor',
    'FLOptimalReductor',
    'FLPORKReductor',
    'FLTSIAReductor',
    'FrequencyBand',
    'FrequencyData',
    'IterativeSolver',
    'ParametricReductor',
    'PassiveReductor',
    'SecondOrderReductor',
    'TLBTReductor',
    'TLHMORReductor',
    'TLIRKAReductor',
    'TLPORKReductor',
    'TLTSIAReductor',
    'TimeData',
    'TimeInterval',
    'compare',
    'error_gain',
    'gramian',
    'h2_error',
    'h2_inner',
    'h2_lower_bounds',
    'h2_norm',
    'hsv',
    'impulse_response',
    'mixed_gramian',
    'optimality',
    'output_error',
    'peak_error',
    'plot_error',
    'plot_response',
    'poles_and_residues',
    'state_space',
    'transfer_function',
]

_pickle_by_public_name([_blank, *(globals()[name] for name in __all__)])
_provide_retired_classes()

# The types that calls return. Pickles name their modules, so these must stay.
__all__ += ['Comparison', 'OptimalityReport', 'PolesAndResidues', 'ReducedInstationaryModel', 'Row', 'StateSpace',
            'WeightedWindow', 'WindowUnion']
