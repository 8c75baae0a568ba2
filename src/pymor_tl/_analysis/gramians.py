"""Windowed Gramians and Hankel singular values."""

from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_tl._algorithms.gramian_windows import observability_window
from pymor_tl._algorithms.moments import joint_coordinates
from pymor_tl._algorithms.truncation.balanced_truncation import Balancing
from pymor_tl._base.arguments import check_choice
from pymor_tl._base.memory import check_memory
from pymor_tl._base.runtime import entry_point
from pymor_tl._model_kinds import checked_sources
from pymor_tl._models.validation import Model, check_comparable, model_with_states, parse_mu
from pymor_tl._problem.weights.weighting import Weighting
from pymor_tl._samples.data import SampledData
from pymor_tl._surrogates.criteria import Criterion, projection_criterion
from pymor_tl._surrogates.surrogate import ProjectedSurrogate
from pymor_tl._windows.interface import Window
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
    order = model.order
    if typ.endswith('dense') and 8. * order**2 > limits().max_bytes:
        raise ValueError(f'A dense Gramian of order {order} takes {order**2 / 2**27:.1f} GiB. Use '
                         f"typ='{typ[0]}_lr', or raise the limit with pymor.core.defaults.set_defaults("
                         "{'pymor_tl.settings.limits.max_bytes': ...}).")
    domain, [surrogate] = _state_surrogates(Weighting.of(window, model, mu), typ, mu, model)
    factor = surrogate.reconstruct(domain.gramian_factor(surrogate.system))
    if typ.endswith('lr'):
        return factor
    Z = factor.to_numpy()
    return _finite(Z @ Z.T)


@entry_point
def mixed_gramian(fom: Model, rom: Model, window: WindowLike, typ: str, mu: Any = None) -> VectorArray:
    """Return the papers' `P̄` for `typ='c'`, or `Q̄` for `'o'`, as `rom.order` vectors of the full space.

    They are the off-diagonal blocks of the :func:`gramian` of `fom + rom`. On `[0, τ]` and without `E`, they solve
    `A P̄ + P̄ Âᵀ + B B̂ᵀ - exp(A τ) B B̂ᵀ exp(Âᵀ τ) = 0` and `Aᵀ Q̄ + Q̄ Â + Cᵀ Ĉ - exp(Aᵀ τ) Cᵀ Ĉ exp(Â τ) = 0`.
    They also exist where these equations are singular. The other arguments are as for :func:`gramian`.
    """
    check_choice(typ, 'typ', ('c', 'o'))
    window = public_window(window)
    fom = model_with_states(fom, 'fom')
    rom = model_with_states(rom, 'rom')
    check_comparable(fom, rom, 'fom and rom')
    mu = parse_mu(mu, fom, rom)
    check_memory(8. * fom.order * rom.order, f'A mixed Gramian of {rom.order} vectors', 'Is rom the reduced model?')
    domain, (full, reduced) = _state_surrogates(Weighting.of(window, fom, mu), typ, mu, fom, rom)
    states, reduced_states = (each.states for each in joint_coordinates(domain, [full.system, reduced.system]))
    return full.reconstruct(_finite(states @ reduced.reconstruct(reduced_states).to_numpy().T))


def _state_surrogates(weighting: Weighting, typ: str, mu: Mu,
                      *models: LTIModel) -> tuple[Window, list[ProjectedSurrogate]]:
    """Return the window of a type of Gramian, and surrogates whose states are accurate on it."""
    is_dual = typ.startswith('o')
    domain = observability_window(weighting.window) if is_dual else weighting.window
    sources = [weighting._replace(window=domain).with_states(model, mu) for model in models]
    return domain, [(each.dual if is_dual else each).accurate(Criterion((domain,), states=True)) for each in sources]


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
