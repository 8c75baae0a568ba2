"""The optimum among the systems with a given DC gain."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymor_tl._algorithms.balanced_truncation import EXACT_ERROR, truncation
from pymor_tl._algorithms.dc_gain import GAIN_ACCURACY, slow_modes, with_gain_in_feedthrough
from pymor_tl._algorithms.optimization.fhirka import Candidate, Fhirka
from pymor_tl._algorithms.optimization.parametrization import MatchedGain, Parametrization
from pymor_tl._algorithms.reduction import Start
from pymor_tl._dense.system import System
from pymor_tl._windows.system_norms import distance_or_inf, window_norm

# Slow modes may add this share to the error.
_UNSEEN = 1e-4


@dataclass
class GainMinimization(Fhirka):
    """On a short window, the least error lies in a limit that no descent reaches: some poles go to 0, and carry the
    gain unseen. The other modes are then a free optimum.
    """

    unknowns: MatchedGain

    def candidates(self, system: System) -> list[Candidate]:
        candidates = super().candidates(system) + self._with_slow_modes(system)
        least = min((candidate.error for candidate in candidates if candidate.mismatch <= 1), default=np.inf)
        return candidates + self._with_unseen_feedthrough(system, least)

    def _residualized(self, system: System) -> list[System]:
        with suppress(OverflowError):
            if self.effort.extra_orders:
                return [truncation(system, self.window, self.order, self.unknowns.gain).rom]
        return []

    def _with_unseen_feedthrough(self, system: System, least: float) -> list[Candidate]:
        """Residualizing changes `D` even where the window does not see it. If that wins, the optimum may do so too."""
        gain, window = self.unknowns.gain, self.window
        to_beat = least - EXACT_ERROR * 100 * window_norm(window, system)
        winners = [rom for rom in self._residualized(system) if self._is_allowed(rom) and not self.unknowns.free_inputs
                   and distance_or_inf(window, system, rom) < to_beat and gain.mismatch(rom) <= GAIN_ACCURACY]
        if not winners:
            return []
        starts = [Start.of_system(rom.without_feedthrough) for rom in winners]
        free = Fhirka(window, self.order, starts, self.effort, self.stable, self.maxit, Parametrization())
        candidates = []
        for found in free.candidates(system):
            rom = with_gain_in_feedthrough(window.time_domain.stored_system(found.rom), gain)
            candidates.append(found._replace(rom=rom, mismatch=self.unknowns.mismatch(rom),
                                             defect=partial(free._defect, system, found.rom)))
        return candidates

    def _projections(self, system: System) -> list[Start]:
        return super()._projections(system) + list(map(Start.of_system, self._residualized(system)))

    @cached_property
    def _free(self) -> Fhirka:
        order = self.order - min(self.unknowns.gain.value.shape)
        return Fhirka(self.window, order, self.given, self.effort, self.stable, self.maxit,
                            self.unknowns.unconstrained)

    def _with_slow_modes(self, system: System) -> list[Candidate]:
        gain = self.unknowns.gain
        size = window_norm(self.window, system)
        inputs = system.B.shape[1]
        if self._free.order < 1 or size == 0:
            if not 0 < gain.rank <= self.order:
                return []
            return self._completed(system, slow_modes(gain.value, gain.rank, inputs, self.window, _UNSEEN * size))
        free = min(self._free.candidates(system), key=lambda candidate: candidate.error, default=None)
        if free is None or not np.isfinite(rest := gain.rest(free.rom)).all():
            return []
        allowed = max(_UNSEEN * free.error, EXACT_ERROR / 100 * size)
        rom = free.rom.beside(slow_modes(rest, min(rest.shape), inputs, self.window, allowed))
        defect = partial(self._free._defect, system, free.rom)
        return [candidate._replace(defect=defect) for candidate in self._completed(system, rom)]
