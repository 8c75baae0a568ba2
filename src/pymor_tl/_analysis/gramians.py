"""Windowed Gramians and Hankel singular values."""

from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing
from pymor_tl._base.arguments import check_choice
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import checked_sources
from pymor_tl._models.validation import Model, model_with_states, parse_mu
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.criteria import Criterion, projection_criterion
from pymor_tl._windows.public import WindowLike, public_window
from pymor_tl.settings import limits


@entry_point
def gramian(model: Model, window: WindowLike, typ: str, mu: Any = None) -> VectorArray | np.ndarray:
    """Return a Gramian on a window, in the conventions of `LTIModel.gramian`.

    Parameters
    ----------
    model
        The `LTIModel` or `SecondOrderModel`. It may be unstable. The states of the latter are those of `to_lti()`.
    window
        As for :func:`h2_norm`. For steps, the controllability Gramian is that of the step's states, and the
        observability Gramian is the usual one. Each Gramian has the weight of its own ports, and all other weights.
    typ
        `'c_lr'` or `'o_lr'` for a factor `Z` of the controllability or observability Gramian `Z Zᵀ`, as a
        `VectorArray`; `'c_dense'` or `'o_dense'` for the Gramian as a NumPy array.
    mu
        Parameter values.
    """
    check_choice(typ, 'typ', ('c_lr', 'o_lr', 'c_dense', 'o_dense'))
    window = public_window(window)
    model = model_with_states(model, 'model')
    mu = parse_mu(mu, model)
    weighting = Weighting.of(window, model, mu)
    order = model.order
    domain = weighting.window if typ.startswith('c') else observability_window(weighting.window)
    full = weighting._replace(window=domain).with_states(model, mu)
    if typ.endswith('dense') and 8. * order**2 > limits().max_bytes:
        raise ValueError(f'A dense Gramian of order {order} takes {order**2 / 2**27:.1f} GiB. Use '
                         f"typ='{typ[0]}_lr', or raise the limit with pymor.core.defaults.set_defaults("
                         "{'pymor_tl.settings.limits.max_bytes': ...}).")
    surrogate = (full if typ.startswith('c') else full.dual).accurate(Criterion((domain,), states=True))
    factor = surrogate.reconstruct(domain.gramian_factor(surrogate.system))
    if typ.endswith('lr'):
        return factor
    Z = factor.to_numpy()
    return _finite(Z @ Z.T)


@entry_point
def hsv(model: Model, window: WindowLike, mu: Any = None) -> np.ndarray:
    """Return the Hankel singular values on a window, largest first. Those beyond the array are at round-off."""
    [full] = checked_sources(window, mu, model=model)
    domain = full.window
    if isinstance(model, SampledData):
        raise TypeError(f'Hankel singular values need a model, and a {model.name} has samples only.')
    balancing = Balancing.of(full.accurate(projection_criterion(domain)).system, domain)
    return _finite(balancing.largest * balancing.ratios)


def _finite(X: np.ndarray) -> np.ndarray:
    if not np.isfinite(X).all():
        raise OverflowError('The Gramians overflow on this window. Shorten the window.')
    return X
