"""Least-squares fits to the states of a reduced system, whose `A` is held."""

import numpy as np

from pymor_tl._dense.factors import orthonormal, regress
from pymor_tl._dense.system import System
from pymor_tl._methods.results import Projection
from pymor_tl._windows.interface import Window


def best_outputs(system: System, rom: System, window: Window) -> System:
    """Return `rom` with the `C` that gives the least error, `C P̄ P̂⁻¹`."""
    full, reduced = window.coordinates([system, rom])
    return rom.with_(C=regress(full.outputs, reduced.states))


def best_inputs(system: System, rom: System, window: Window) -> System:
    """Return `rom` with the `B` that gives the least error."""
    return rom.with_(B=np.hstack([best_outputs(system.driven_by(inputs).dual, rom.driven_by(inputs).dual, part).C.T
                                  for part, inputs in window.parts]))


def with_best_bases(system: System, rom: System, window: Window) -> Projection:
    """Give a system that is no projection the bases that best recover the full states: `P̄ P̂⁻¹` and `Q̄ Q̂⁻¹`."""
    V, W = (regress(*(part.states for part in side.coordinates(pair)))
            for side, pair in ((window, [system, rom]), (window.observability, [system.dual, rom.dual])))
    return Projection(rom, V, W)


def explained_gramian_factor(system: System, rom: System, window: Window) -> np.ndarray:
    """Return a factor of `P̄ P̂⁻¹ P̄ᵀ`, the part of the Gramian that the states of `rom` explain."""
    full, reduced = window.coordinates([system, rom])
    return full.states @ orthonormal(reduced.states.T)
