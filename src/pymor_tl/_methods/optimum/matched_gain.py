"""The optimum among the systems with a given DC gain."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymor_tl._dense.system import System
from pymor_tl._methods.balancing import EXACT, truncation
from pymor_tl._methods.optimum.minimization import Candidate, Minimization
from pymor_tl._methods.optimum.parametrization import MatchedGain
from pymor_tl._methods.results import Start
from pymor_tl._methods.steady_state import slow_modes

# Slow modes may add this share to the error.
_UNSEEN = 1e-4


@dataclass
class GainMinimization(Minimization):
    """On a short window, the least error lies in a limit that no descent reaches: some poles go to 0, and carry the
    gain unseen. The other modes are then a free optimum.
    """

    unknowns: MatchedGain

    def candidates(self, system: System) -> list[Candidate]:
        return super().candidates(system) + self._with_slow_modes(system)

    def _projections(self, system: System) -> list[Start]:
        starts = super()._projections(system)
        with suppress(OverflowError):
            if self.effort.extra_orders:
                starts.append(Start.of_system(truncation(system, self.window, self.order, self.unknowns.gain).rom))
        return starts

    @cached_property
    def _free(self) -> Minimization:
        order = self.order - min(self.unknowns.gain.value.shape)
        return Minimization(self.window, order, self.given, self.effort, self.stable, self.maxit,
                            self.unknowns.unconstrained)

    def _with_slow_modes(self, system: System) -> list[Candidate]:
        gain, size, inputs = self.unknowns.gain, self.window.norm(system), system.B.shape[1]
        if self._free.order < 1 or size == 0:
            if not 0 < gain.rank <= self.order:
                return []
            return self._completed(system, slow_modes(gain.value, gain.rank, inputs, self.window, _UNSEEN * size))
        free = min(self._free.candidates(system), key=lambda candidate: candidate.error, default=None)
        if free is None or not np.isfinite(rest := gain.rest(free.rom)).all():
            return []
        allowed = max(_UNSEEN * free.error, EXACT / 100 * size)
        rom = free.rom.beside(slow_modes(rest, min(rest.shape), inputs, self.window, allowed))
        defect = partial(self._free._defect, system, free.rom)
        return [candidate._replace(defect=defect) for candidate in self._completed(system, rom)]
