"""The reasons for which `compare` skips one of pyMOR's reductors, which would fail obscurely or run for hours."""

from typing import Any

from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.reductors.bt import BTReductor, GenericBTReductor
from pymor.reductors.h2 import GenericIRKAReductor, TFIRKAReductor
from pymor.reductors.ph.ph_irka import PHIRKAReductor
from pymor.reductors.sobt import GenericSOBTpvReductor, SOBTfvReductor, SOBTReductor
from pymor.reductors.sor_irka import SORIRKAReductor
from pymor.solvers.matrix_equations.default import DefaultLyapunovSolverLR

from pymor_tl._base.runtime import entry_point
from pymor_tl._models.validation import Model
from pymor_tl._pencils.iterative_pencil import IterativePencil
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.accuracy import ACCURACY
from pymor_tl._surrogates.poles.unstable_poles import confirmed_pole
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.time_scales import time_scales

_SECOND_ORDER_BT = (GenericSOBTpvReductor, SOBTfvReductor, SOBTReductor)
SECOND_ORDER = (*_SECOND_ORDER_BT, SORIRKAReductor)
_LARGEST_DENSE = 2000  # In discrete time pyMOR solves dense Lyapunov equations, which take minutes above this order.


@entry_point
def obstacle(cls: type, fom: Any, full: Source) -> str | None:
    """Return why one of pyMOR's reductors cannot take a model, if it cannot."""
    if issubclass(cls, SECOND_ORDER) and not isinstance(fom, SecondOrderModel):
        return 'It needs a SecondOrderModel.'
    if issubclass(cls, PHIRKAReductor) and not isinstance(fom, PHLTIModel):
        return 'It needs a PHLTIModel.'
    continuous_only = issubclass(cls, GenericIRKAReductor | GenericBTReductor) and not issubclass(cls, BTReductor)
    if fom.sampling_time and continuous_only:
        return 'The model is in discrete time, and it needs continuous time.'
    if not isinstance(full, StateSpaceSource):
        if not issubclass(cls, TFIRKAReductor) or isinstance(fom, SampledData):
            return 'It needs a model with real matrices.'
        has_derivative = getattr(fom, 'transfer_function', fom).dtf is not None
        return None if has_derivative else 'It needs the derivative of the transfer function.'
    pencil = full.pencil
    if isinstance(pencil, IterativePencil) and not pencil.fill.fits:
        return f'Each of its factorizations would take about {pencil.fill.bytes / 2**30:.0f} GiB.'
    if issubclass(cls, GenericIRKAReductor) and full.D.degree:
        return 'The transfer function grows without bound, and it needs a proper one.'
    if issubclass(cls, (GenericBTReductor, *_SECOND_ORDER_BT)) and pencil.is_descriptor:
        return 'The matrix E is singular, and it needs a regular one.'
    if issubclass(cls, (BTReductor, *_SECOND_ORDER_BT)):
        time_domain = full.window.time_domain
        if (pole := confirmed_pole(full.surrogate(ACCURACY), time_domain, time_scales(full.window).static)) is not None:
            return f'The model is unstable (a pole is {time_domain.to_user(pole):.3g}), and it needs a stable one.'
        if fom.sampling_time and fom.order > _LARGEST_DENSE and _has_default_lyapunov_solver(fom):
            return f'In discrete time it needs dense matrices, and the model has {fom.order} states.'
    return None


def _has_default_lyapunov_solver(fom: Model) -> bool:
    return not isinstance(fom, LTIModel) or type(fom.matrix_equation_solvers.lyapunov_lr) is DefaultLyapunovSolverLR
