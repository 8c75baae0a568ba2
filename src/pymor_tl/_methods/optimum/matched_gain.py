"""The optimum among the systems with a given DC gain."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.factors import norm
from pymor_tl._dense.modes import Modes
from pymor_tl._dense.system import System
from pymor_tl._methods.balancing import truncation
from pymor_tl._methods.optimum.minimization import Candidate, Minimization, Minimum, Path
from pymor_tl._methods.results import Start
from pymor_tl._methods.steady_state import (
    from_transient,
    transient,
    transient_window,
    with_gain_in_feedthrough,
    with_gain_in_residues,
)
from pymor_tl._windows.interface import Window
from pymor_tl._windows.time import Interval

# A start has poles that are this much slower than anything the window sees.
_UNSEEN = 1e-2


class GainByFeedthrough(Minimization):
    """On a band and for steps, `D` is chosen too. It takes up the constraint, and a plain optimum is left."""

    gain: np.ndarray
    _plain: Minimization | None = None

    def __call__(self, system: System) -> Minimum:
        starts = self.given + _residualized(self, system)
        transients = [transient(replace(start.system, D=None), self.gain) for start in starts]
        self._plain = self._plain or Minimization(transient_window(self.window), self.order, [], self.effort,
                                                  self.stable, self.maxit)
        self._plain.given = [Start.of_system(rom) for rom in transients if np.isfinite(rom.B).all()]
        minimum = self._plain(transient(system, self.gain))
        rom, path = from_transient(minimum.rom, self.gain), minimum.path
        path = path and path._replace(modes=[self._from_transient(modes) for modes in path.modes])
        return Minimum(self._with_bases(system, rom), self.window.trial_distance(system, rom), path,
                       minimum.defect)

    def _from_transient(self, modes: Modes) -> Modes:
        inputs = self.gain.shape[1]
        return modes._replace(b=np.hstack([modes.poles[:, None] * modes.b[:, :inputs], modes.b[:, inputs:]]))


class GainByResidues(Minimization):
    """On an interval of the impulse response, `D` stays. The descent has a penalty, and a last fit is exact."""

    gain: np.ndarray

    def _candidates(self, system: System, rom: System, path: Path | None = None) -> list[Candidate]:
        with suppress(OverflowError):
            if matched := with_gain_in_residues(system, rom, self.window, self.gain):
                return super()._candidates(system, matched, path)
        return []

    def _starts(self, system: System, known: list[Start]) -> Iterator[Modes]:
        """Add starts whose weakest modes give way to slow ones. These can carry any gain without being seen."""
        starts = super()._starts(system, known)
        yield from islice(starts, 1)
        if not self._last and (self.given or self.effort.extra_orders):
            yield self._with_slow_modes(system)
        yield from starts

    def _with_slow_modes(self, system: System) -> Modes:
        U, _, Vt = spla.svd(self.gain, full_matrices=False)
        count, length = min(len(Vt), self.order), self.window.length
        rate = _UNSEEN / max(length, np.sqrt(length) * norm(self.gain) / self.window.norm(system))
        b = np.pad(Vt[:count], ((0, 0), (0, system.B.shape[1] - Vt.shape[1])))
        slow = Modes(-rate * np.linspace(1, 2, count) + 0j, b + 0j, U.T[:count] + 0j)
        if count < self.order:
            rest = self._balanced_modes(system, self.order - count)
            slow = Modes(*(np.concatenate(pair) for pair in zip(slow, rest, strict=True)))
        return slow


class GainByFirstSample(GainByResidues):
    """In discrete time, an interval from 0 sees `D` as its first sample. So `D` is chosen too, at that price."""

    def _candidates(self, system: System, rom: System, path: Path | None = None) -> list[Candidate]:
        return Minimization._candidates(self, system, with_gain_in_feedthrough(rom, self.gain), path)

    def _projections(self, system: System) -> list[Start]:
        return super()._projections(system) + _residualized(self, system)


def _residualized(request: Minimization, system: System) -> list[Start]:
    """Return the balanced truncation with the gain as a start, without its `D`, if the effort goes that far."""
    with suppress(OverflowError):
        if request.effort.extra_orders:
            rom = truncation(system, request.window, request.order, request.gain).rom
            return [Start.of_system(replace(rom, D=None))]
    return []


def matching_minimization(window: Window) -> type[Minimization]:
    """Return the way to match a gain on this window."""
    if not isinstance(window.parts[0][0].pieces[0], Interval):
        return GainByFeedthrough
    return GainByFirstSample if window.includes_feedthrough else GainByResidues
