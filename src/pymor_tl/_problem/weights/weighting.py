"""Turns the weights of a user's window into numbers. `'equal'` and `'relative'` need the full model for that."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._models.data import SampledData
from pymor_tl._models.validation import any_model, check_comparable, parse_mu
from pymor_tl._problem.source_selection import check_outside_is_known, source_of
from pymor_tl._problem.weights.equal_ports import Channels, equalizing, measured_channels
from pymor_tl._problem.weights.point_weights import explicitly_weighted, relative_at_samples, relatively_weighted
from pymor_tl._surrogates.sampled.from_data import check_window
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.interface import Window
from pymor_tl._windows.measured import MeasuredWindow, is_logarithmic
from pymor_tl._windows.public import PublicWindow, as_window, public_window
from pymor_tl._windows.weight_arguments import EQUAL, RELATIVE
from pymor_tl._windows.weighted import on_log_scale


class Weighting(NamedTuple):
    """An internal window with its weights in time or frequency, and the port weights."""

    window: Window
    ports: PortWeights

    @classmethod
    def of(cls, window: PublicWindow, fom: Any, mu: Mu, *others: Any) -> Weighting:
        """Evaluate the weights of a window.

        Parameters
        ----------
        window
            The user's window.
        fom, mu
            The full model, to which `'equal'` and `'relative'` refer, and its parameter values.
        others
            Further models. If any model is a measurement, the window consists of its samples.
        """
        weights = window._weights
        inputs = weights.inputs
        outputs = weights.outputs
        domain = as_window(window, fom.sampling_time)
        if weights.outside:
            for model in fom, *others:
                check_outside_is_known(model)
            domain = WindowWithOutside(domain, weights.outside)
        samples = [model for model in (fom, *others) if isinstance(model, SampledData)]
        by_sample = bool(samples) and getattr(window._plain, 'by_sample', False)
        by_decade = by_sample and is_logarithmic(samples[0]._points)
        if weights.scale or (by_decade and domain.low):
            domain = on_log_scale(domain)
        ports = PortWeights(_port_weight(outputs, 'outputs', fom.dim_output),
                            _port_weight(inputs, 'inputs', fom.dim_input))
        if weights.pointwise not in (None, RELATIVE):
            domain = explicitly_weighted(domain, weights.pointwise, fom.sampling_time)
        for data in samples:
            check_window(data, window)
            domain = domain if isinstance(domain, MeasuredWindow) else MeasuredWindow.within(domain, data._points)
        # Samples that are spaced logarithmically have that scale already. On others it is the integral as asked.
        if isinstance(domain, MeasuredWindow) and (by_decade or (by_sample and not weights.scale)):
            domain = domain.with_equal_widths(by_decade)
        if EQUAL in (inputs, outputs):
            norms = cls(domain, ports).channels(fom, mu).norms
            if norms.any():
                ports = ports.scaled(*equalizing(norms, rows=outputs == EQUAL, columns=inputs == EQUAL))
        if weights.pointwise == RELATIVE:
            relative = relative_at_samples if isinstance(domain, MeasuredWindow) else relatively_weighted
            domain = relative(lambda window: cls(window, ports).source(fom, mu), domain)
        return cls(domain, ports)

    def source(self, model: Any, mu: Mu) -> Source:
        """Return the weighted model, without the ports that do not count."""
        return source_of(model, mu, self.window, self.ports.compact)

    def with_states(self, model: LTIModel, mu: Mu) -> StateSpaceSource:
        """Return the result of :meth:`source` for a model that must have real state-space matrices."""
        return StateSpaceSource.of(model, mu, self.window, ports=self.ports.compact)

    def scaled_source(self, model: LTIModel, mu: Mu, rows: np.ndarray, columns: np.ndarray) -> Source:
        """Return the weighted model with all its ports, and with further factors on its outputs and inputs."""
        return source_of(model, mu, self.window, self.ports.scaled(rows, columns))

    def channels(self, model: LTIModel, mu: Mu) -> Channels:
        return measured_channels(partial(self.scaled_source, model, mu))


def _port_weight(value: Any, name: str, count: int) -> OneSidedWeight:
    if value is None or value == EQUAL:
        return OneSidedWeight()
    weight = np.array(value)
    if weight.ndim == 2:
        matrix = weight if name == 'outputs' else weight.T
    else:
        matrix = np.diag(weight if weight.ndim else np.full(count, weight))
    if matrix.shape[1] != count:
        each = 'entry' if weight.ndim == 1 else 'column' if name == 'outputs' else 'row'
        raise ValueError(f'The weight {name} needs one {each} for each of the {count} {name} of the model, but has the '
                         f'shape {weight.shape}.')
    return OneSidedWeight(np.ascontiguousarray(matrix))


def checked_models(window: Any, mu: Any, **arguments: Any) -> tuple[Weighting, Mu, list[LTIModel]]:
    """Check the window, `mu` and the models of a public function.

    The models are passed by the names that error messages should use. The first is the full model.

    Returns
    -------
    The weights, the parameter values, and the models as `LTIModel`s unless they have no states.
    """
    window = public_window(window)
    models = {name: any_model(model, name) for name, model in arguments.items()}
    first, *others = models.values()
    for other in others:
        check_comparable(first, other, ' and '.join(models))
    mu = parse_mu(mu, *models.values())
    return Weighting.of(window, first, mu, *others), mu, [first, *others]


def checked_sources(window: Any, mu: Any, **arguments: Any) -> list[Source]:
    """Check the arguments as :func:`checked_models` does, and return each weighted model as a source."""
    weighting, mu, models = checked_models(window, mu, **arguments)
    return [weighting.source(model, mu) for model in models]
