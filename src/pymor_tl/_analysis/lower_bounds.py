"""Lower bounds on the error of any reduced model. The proofs are in docs/lower-bounds.md."""

from typing import Any

import numpy as np

from pymor_tl._algorithms.bounds.best_bound import has_lower_bounds, lower_bounds
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import AnyModel, checked_sources
from pymor_tl._models.validation import first_order_model
from pymor_tl._surrogates.accuracy import ACCURACY, report_hidden_poles
from pymor_tl._surrogates.state_space_source import StateSpaceSource
from pymor_tl._windows.public import WindowLike, public_window

_CHEAP_ORDER = 200  # Up to this order, a surrogate is cheap to refine, which gives nonzero bounds for higher orders.
_BEST_ACCURACY = 1e-13  # The relative accuracy to which it is then refined.


@entry_point
def h2_lower_bounds(model: AnyModel, window: WindowLike, mu: Any = None) -> np.ndarray:
    """Return an array whose entry `r` no model of order `r` can beat, for `r` from 0 to the order of `model`.

    The entries are absolute errors. They hold for stable and unstable models alike, and whatever their `D`. Round-off
    and the error of the compression are subtracted, so the smallest are 0. There are none for samples, or with any
    weights but those of the ports. For a transfer function, the array ends at the order of its surrogate.
    """
    if weight := public_window(window)._weights.beyond_ports:
        raise NotImplementedError(f'There is no lower bound with {weight}.')
    [full] = checked_sources(window, mu, model=model)
    domain = full.window
    if not has_lower_bounds(domain):
        raise NotImplementedError(f'There is no lower bound on {domain}.')
    surrogate = full.surrogate(ACCURACY)
    if surrogate.system.order <= _CHEAP_ORDER:
        surrogate = full.surrogate(_BEST_ACCURACY, acceptable=ACCURACY)
    report_hidden_poles(surrogate, 10 * ACCURACY)
    bounds = lower_bounds(domain, surrogate.system, surrogate.error)
    if domain.polynomial_terms > 1:
        # A reduced model may have the polynomial part without spending states on it, as ours do.
        bounds = bounds[full.D.degree * min(full.D.constant.shape):]
    count = 1 + (first_order_model(model, 'model').order
                 if isinstance(full, StateSpaceSource) else surrogate.system.order)
    return np.pad(bounds, (0, count))[:count]
