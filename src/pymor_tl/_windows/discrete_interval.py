"""The inner product of impulse responses on an interval of time steps.

Sample 0 is `D`, and sample `k` is `C M^(k - 1) B` with `M = I + A`. Gramian factors for 1, 2, 4, ... steps come from
doubling, and those for the binary digits of the length are joined. So the cost is logarithmic in the length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymor_tl._dense.linalg import compress, split_rows
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.interface import Coordinates, check_overflow
from pymor_tl._windows.interval import ImpulseWindow
from pymor_tl._windows.quadrature import NODES, QuadratureRule, summation_rule

_COARSE_NODES = 16  # `sample_states` takes this many first states, and at least as many at equal strides.
_FEW_SAMPLES = 4  # It takes all states if there are at most this many times as many.


class MatrixPowerWindow(ImpulseWindow):
    """The samples `C M^k B` for `k` from `low` to `high`, both included, as in a free response."""

    time_domain = DISCRETE
    narrowest_panel = NODES

    def __str__(self) -> str:
        return f'the steps [{self.low:.0f}, {self.high:.0f}]'

    @property
    def first(self) -> int:
        return int(self.low)

    @property
    def last(self) -> int:
        return int(self.high)

    @property
    def length(self) -> int:
        return self.last - self.first + 1

    @property
    def polynomial_terms(self) -> int:
        return 0

    def states_at(self, system: System, times: np.ndarray) -> np.ndarray:
        return check_overflow(self, system.powers.advance(system.B, times))

    def state_beyond(self, system: System) -> np.ndarray:
        return self.states_at(system, np.array([self.last + 1]))[0].T

    def doublings(self, systems: Sequence[System]) -> list[list[np.ndarray]]:
        """Return joint Gramian factors of the first 1, 2, 4, ... states, as far as the window holds them."""
        history = [[self.first_state(system) for system in systems]]
        while 2**len(history) <= self.length:
            history.append(self._joined(systems, history[-1], len(history) - 1, history[-1]))
        return history

    def _joined(self, systems: Sequence[System], early: list[np.ndarray], digit: int,
                late: list[np.ndarray]) -> list[np.ndarray]:
        """Return the Gramian factors of the `2**digit` steps in `early`, followed by the steps in `late`."""
        Z = np.vstack([np.hstack([X, system.powers.doubled(digit) @ Y])
                       for system, X, Y in zip(systems, early, late, strict=True)])
        return split_rows(compress(check_overflow(self, Z)), [system.order for system in systems])

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        factors: list[np.ndarray] = []
        for digit, early in enumerate(self.doublings(systems)):
            if self.length >> digit & 1:
                factors = self._joined(systems, early, digit, factors) if factors else early
        return [Coordinates(Z, check_overflow(self, system.C @ Z)) for system, Z in zip(systems, factors, strict=True)]

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        count = max(_COARSE_NODES, *(system.order // system.B.shape[1] for system in systems))
        if self.length <= _FEW_SAMPLES * count:
            offsets = np.arange(self.length)
        else:  # The first states, two per octave, and an odd stride so that a pole at -1 shows.
            octaves = np.geomspace(1, self.length - 1, 2 * self.length.bit_length()).astype(int)
            steps = np.arange(self.length - 1, 0, -(self.length // count | 1))
            offsets = np.unique(np.concatenate([np.arange(_COARSE_NODES), octaves, steps]))
        roots = np.sqrt(np.diff(offsets, prepend=-1))[:, None, None]
        return [(self.states_at(system, self.first + offsets) * roots).reshape(-1, system.order).T
                for system in systems]

    def peak_times(self, poles: np.ndarray) -> np.ndarray:
        return np.where(self.time_domain.growth(poles) > 0, self.last, self.first)

    def rule(self, panels: np.ndarray) -> QuadratureRule:
        return summation_rule(panels)

    def first_panels(self, system: System) -> np.ndarray:
        # A delay can put a lone nonzero sample at any step up to the order, so the panels there are exact. Later widths
        # are powers of 2, which can be halved.
        ends = [0]
        while (rest := self.length - ends[-1]) > 0:
            width = NODES if self.first + ends[-1] < system.order else max(NODES, ends[-1])
            ends.append(ends[-1] + (rest if rest <= NODES else 1 << min(width, rest).bit_length() - 1))
        return np.column_stack([ends[:-1], ends[1:]]).astype(float)

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        return (sum(self._legendre_tails(panels, poles)) > math.log(tolerance)) & (np.diff(panels) > NODES)

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        # The response at a + k is (C M^a) (M^k B): panels of one width share the second factor.
        widths = np.diff(panels)[:, 0]
        samples = np.empty((len(panels), NODES, 1, system.B.shape[1], len(system.C)))
        observers = system.dual.powers.advance(system.C.T, panels[:, 0])
        start = self.first_state(system)
        for width in np.unique(widths):
            [offsets], [weights] = summation_rule(np.array([[0, width]]))
            states = np.tensordot(weights, system.powers.advance(start, offsets), 1)
            alike = widths == width
            samples[alike, :, 0] = np.tensordot(observers[alike], states, (2, 2)).transpose(0, 2, 3, 1)
        return check_overflow(self, samples)

    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        modes = self.time_domain.modes(self.first + rule.nodes.reshape(-1, 1), poles, self.peak_times(poles),
                                       derivatives)
        return [rule.weighted(mode) for mode in modes]


class DiscreteImpulseWindow(MatrixPowerWindow):
    """The samples of the impulse response from `low` to `high`, both included."""

    @property
    def polynomial_terms(self) -> int:
        return int(self.low == 0)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        has_state = points > 0
        return self.states_at(system, points - has_state) * has_state[:, None, None]

    @property
    def first(self) -> int:
        return max(int(self.low) - 1, 0)

    @property
    def last(self) -> int:
        return int(self.high) - 1

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        coordinates = super().coordinates(systems)
        if not (self.includes_feedthrough and any(system.D for system in systems)):
            return coordinates
        return [Coordinates(np.hstack([Z, 0 * system.B]), np.hstack([Y, system.feedthrough]))
                for system, (Z, Y) in zip(systems, coordinates, strict=True)]
