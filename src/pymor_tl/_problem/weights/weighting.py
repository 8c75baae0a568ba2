"""Turns the weights of a user's window into numbers. `'equal'` and `'relative'` need the full model for that."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._dense.port_weights import OneSidedWeight, PortWeights
from pymor_tl._problem.weights.equal_ports import Channels, equalizing, measured_channels
from pymor_tl._problem.weights.point_weights import explicitly_weighted, relatively_weighted
from pymor_tl._surrogates.source import Source
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.all_time import WindowWithOutside
from pymor_tl._windows.interface import Window
from pymor_tl._windows.public import PublicWindow, as_window
from pymor_tl._windows.weight_arguments import EQUAL, RELATIVE
from pymor_tl._windows.weighted import on_log_scale


class Weighting(NamedTuple):
    """An internal window with its weights in time or frequency, and the port weights."""

    window: Window
    ports: PortWeights
    source_of: Callable[..., Source]
    """Makes the sources. It has the arguments of `StateSpaceSource.of`, and may take further kinds of model."""

    @classmethod
    def of(cls, window: PublicWindow, fom: Any, mu: Mu, source_of: Callable[..., Source] = StateSpaceSource.of,
           domain: Window | None = None) -> Weighting:
        """Evaluate the weights of a window for a full model. A `domain` takes the place of :func:`explicit_window`."""
        weights = window._weights
        domain = domain or explicit_window(window, fom.sampling_time)
        ports = PortWeights(_port_weight(weights.outputs, 'outputs', fom.dim_output),
                            _port_weight(weights.inputs, 'inputs', fom.dim_input))
        if EQUAL in (weights.inputs, weights.outputs):
            norms = cls(domain, ports, source_of).channels(fom, mu).norms
            if norms.any():
                ports = ports.scaled(*equalizing(norms, rows=weights.outputs == EQUAL, columns=weights.inputs == EQUAL))
        if weights.pointwise == RELATIVE:
            source_on = partial(source_of, fom, mu, ports=ports.compact)
            domain = source_on(domain).memo('relative weight', partial(relatively_weighted, domain, source_on))
        return cls(domain, ports, source_of)

    def source(self, model: Any, mu: Mu) -> Source:
        """Return the weighted model, without the ports that do not count."""
        return self.source_of(model, mu, self.window, self.ports.compact)

    def with_states(self, model: LTIModel, mu: Mu) -> StateSpaceSource:
        """Return the result of :meth:`source` for a model that must have real state-space matrices."""
        return StateSpaceSource.of(model, mu, self.window, self.ports.compact)

    def scaled_source(self, model: LTIModel, mu: Mu, rows: np.ndarray, columns: np.ndarray) -> Source:
        """Return the weighted model with all its ports, and with further factors on its outputs and inputs."""
        return self.source_of(model, mu, self.window, self.ports.scaled(rows, columns))

    def channels(self, model: LTIModel, mu: Mu) -> Channels:
        return measured_channels(partial(self.scaled_source, model, mu))


def explicit_window(window: PublicWindow, sampling_time: float, by_decade: bool = False) -> Window:
    """Return the internal window with the weights that need no model. `by_decade` asks for a log scale if possible."""
    weights = window._weights
    domain = as_window(window, sampling_time)
    if weights.outside:
        domain = WindowWithOutside(domain, weights.outside)
    if weights.scale or (by_decade and domain.low):
        domain = on_log_scale(domain)
    if weights.pointwise not in (None, RELATIVE):
        domain = explicitly_weighted(domain, weights.pointwise, sampling_time)
    return domain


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
