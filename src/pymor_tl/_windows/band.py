"""The L2 inner product of frequency responses on a band.

The states `(iω - A)⁻¹ B` are sampled on a composite Gauss rule that is graded towards the poles. The real and imaginary
parts of the weighted samples are the columns of a factor of the Gramian, of shape (states, rank) once it is compressed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pymor_tl._base.batches import BATCH_ENTRIES, in_batches
from pymor_tl._base.memory import LARGE_JOB, check_memory
from pymor_tl._base.progress import log_progress
from pymor_tl._dense.linalg import EPS, compress, norm, split_rows
from pymor_tl._dense.modal_form import ModalSystem
from pymor_tl._dense.polynomial import Polynomial
from pymor_tl._dense.system import System
from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._windows.interface import Coordinates, SimpleWindow, UndampedPoleError, Window
from pymor_tl._windows.quadrature import NODES, QuadratureRule, bisect, distances, gauss_rule, halve, unresolved

# The Legendre tail that the poles may predict for a panel. The rule's error is about its square.
_PREDICTED_TAIL = 1e-9
_VISIBLE_TAIL = 1e-3  # With this Legendre tail, no resonance can hide between the nodes.
_OBSERVED_TAIL = 1e-7  # The Legendre tail that the samples on a panel may have.
_MAX_HALVINGS = 10  # How often a panel is halved because of its samples.
# No rule in double precision resolves a pole that is nearer to the band than this fraction of its size.
_LEAST_DAMPING = 16 * EPS
_SLOWEST_POLE = 1e-40  # Nor does it resolve one that is nearer than this fraction of the band's upper end.
DOUBLE_POLE_SPLIT = 1e-7  # Round-off splits a double pole by about this fraction of the band's upper end.
_POLE_RANGE = 1e-12  # A reduced pole with less relative damping is undamped, and one above `high` / this is a constant.
_STORED_POLE = 1e-2  # A discrete pole is stored with an absolute rounding error, so its size counts as at least this.
_COARSE_NODES = 32  # The number of nodes in `sample_states`, unless that leaves a panel fewer than two.
_KEPT_PANELS = 64  # The samples of this many panels are kept apart there. A norm is then right to about 5%.
_CACHED_ENTRIES = 4096  # Several complex arrays with this many entries fit into the cache.
_BYTES_PER_SAMPLE = 48  # The working memory of `outputs`, per node and channel.


class BandWindow(SimpleWindow):
    """The frequencies `[low, high]` and their mirror image. The inner product is `1/2π` times their integral."""

    is_band = True
    polynomial_terms = math.inf

    def __str__(self) -> str:
        return f'the frequency band [{self.low:g}, {self.high:g}]'

    def admissible(self, poles: np.ndarray) -> np.ndarray:
        sizes = np.abs(poles) + _STORED_POLE * self.time_domain.step
        return (self.resolution(poles) > _POLE_RANGE * sizes) & (np.abs(poles) * _POLE_RANGE < self.high)

    def states_on(self, system: System, points: np.ndarray) -> np.ndarray:
        return system.resolvent.sweep(self.points(points), system.B)

    def feedthrough_on(self, D: Polynomial, points: np.ndarray) -> np.ndarray:
        return D(self.points(points))

    def points(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the values of `s` at these frequencies, as one row."""
        return self.time_domain.from_exponents(1j * frequencies.ravel())

    @property
    def widest_panels(self) -> np.ndarray:
        """The panels that are refined towards the poles."""
        return np.array([[self.low, self.high]])

    def _panels(self, systems: Sequence[System], tail: float | None = None) -> np.ndarray:
        """Return panels that are graded towards the poles of the systems. Raise for a pole on the band."""
        poles = np.concatenate([system.poles for system in systems])
        undamped = self.resolution(poles) <= np.maximum(_LEAST_DAMPING * np.abs(poles), _SLOWEST_POLE * self.high)
        if undamped.any():
            raise undamped_pole_error(self, min(poles[undamped], key=abs))
        # The poles of a modal system predict its tail exactly, so it needs no margin.
        tail = tail or (_OBSERVED_TAIL if isinstance(systems[0], ModalSystem) else _PREDICTED_TAIL)
        poles = poles[poles.imag >= 0]
        panels = bisect(self.widest_panels, lambda panels: self.too_wide(panels, poles, tail))
        assert panels is not None
        return panels

    def sqrt_weights(self, rule: QuadratureRule) -> np.ndarray:
        """Return the square roots of the weights of the inner product."""
        return rule.roots.ravel() / np.sqrt(np.pi)

    def _weighted(self, samples: np.ndarray, rule: QuadratureRule) -> np.ndarray:
        samples *= self.sqrt_weights(rule)[:, None, None]
        if not np.isfinite(samples).all():
            raise OverflowError(f'The response overflows on {self}. Rescale the model or choose another band.')
        return samples

    def _states(self, system: System, panels: np.ndarray, count: int = NODES) -> np.ndarray:
        """Return weighted samples of `(iω - A)⁻¹ B`, indexed by node, input and state."""
        rule = gauss_rule(panels, count)
        return self._weighted(system.resolvent.sweep(self.points(rule.nodes), system.B), rule)

    def _responses(self, system: System, panels: np.ndarray) -> np.ndarray:
        """Return weighted samples of the response without `D`, indexed by node, input and output."""
        return np.concatenate([self._weighted(system.responses(self.points(rule.nodes)), rule)
                               for rule in map(gauss_rule, in_batches(panels, NODES * system.B.size))])

    def _resolved(self, systems: Sequence[System],
                  first: np.ndarray) -> Iterator[tuple[np.ndarray, dict[System, np.ndarray]]]:
        """Yield batches of panels on which the rule is accurate, each with the states that were sampled to check that.

        The poles of a nonnormal system understate how fast its response varies, so its samples are checked too. A modal
        system needs no such check.
        """
        batch = max(1, BATCH_ENTRIES // (NODES * sum(system.B.size for system in systems)))
        pending = [(first, 0)]
        while pending:
            log_progress('Integrating responses over frequency')
            panels, depth = pending.pop()
            if len(panels) > batch:
                pending += [(panels[batch:], depth), (panels[:batch], depth)]
                continue
            states = {system: self._states(system, panels).reshape(len(panels), -1)
                      for system in systems if not isinstance(system, ModalSystem)}
            split = np.zeros(len(panels), dtype=bool)
            for X in states.values() if depth < _MAX_HALVINGS else []:
                split |= unresolved(X, _OBSERVED_TAIL * norm(X))
            if split.any():
                pending.append((halve(panels[split]), depth + 1))
            if not split.all():
                yield panels[~split], {system: X[~split].reshape(-1, *system.B.T.shape) for system, X in states.items()}

    def _resolved_states(self, systems: Sequence[System]) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        for panels, known in self._resolved(systems, self._panels(systems)):
            yield panels, [known[system] if system in known else self._states(system, panels) for system in systems]

    def _with_feedthrough(self, system: System, panels: np.ndarray, Y: np.ndarray) -> np.ndarray:
        if not system.D:
            return Y
        rule = gauss_rule(panels)
        return Y + self._weighted(system.D.T(self.points(rule.nodes)), rule)

    def _resolved_outputs(self, systems: Sequence[System], first: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Yield the weighted samples of each system's response, in batches of columns."""
        for panels, known in self._resolved(systems, first):
            batch = []
            for system in systems:
                X = known.get(system)
                Y = self._responses(system, panels) if X is None else np.tensordot(X, system.C, (2, 1))
                batch.append(_real_columns(self._with_feedthrough(system, panels, Y)))
            yield batch

    def coordinates(self, systems: Sequence[System]) -> list[Coordinates]:
        sizes = [size for system in systems for size in (system.order, len(system.C))]
        Z = np.zeros((sum(sizes), 0))
        for panels, states in self._resolved_states(systems):
            rows = []
            for system, X in zip(systems, states, strict=True):
                rows += [X, self._with_feedthrough(system, panels, np.tensordot(X, system.C, (2, 1)))]
            samples = np.concatenate(rows, axis=2).reshape(-1, len(Z)).T
            Z = compress(np.hstack([Z, samples.real, samples.imag]))
        blocks = split_rows(Z, sizes)
        return [Coordinates(*pair) for pair in zip(blocks[::2], blocks[1::2], strict=True)]

    def outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        outputs, inputs = systems[0].feedthrough.shape
        first = self._panels(systems)
        check_memory(_BYTES_PER_SAMPLE * NODES * len(first) * outputs * inputs * len(systems),
                     f'The response of {outputs} outputs to {inputs} inputs on {self}',
                     'Reduce fewer ports at a time, or choose a narrower band.', LARGE_JOB)
        return [np.hstack(batches) for batches in zip(*self._resolved_outputs(systems, first), strict=True)]

    def compressed_outputs(self, systems: Sequence[System]) -> list[np.ndarray]:
        sizes = [len(system.C) for system in systems]
        Z = np.zeros((sum(sizes), 0))
        for batch in self._resolved_outputs(systems, self._panels(systems)):
            Z = compress(np.hstack([Z, np.vstack(batch)]))
        return split_rows(Z, sizes)

    def sample_states(self, systems: Sequence[System]) -> list[np.ndarray]:
        panels = self._panels(systems)
        count = max(2, _COARSE_NODES // len(panels))
        first, *others = np.array_split(panels, math.ceil(len(panels) / _KEPT_PANELS))
        sums = [self._states(system, first, count) for system in systems]
        # Samples that are added with random signs keep every norm on average, and take the memory of the first ones.
        rng = np.random.default_rng(0)
        for batch in others:
            signs = rng.choice([-1., 1.], (count * len(batch), 1, 1))
            for total, system in zip(sums, systems, strict=True):
                total[:len(signs)] += signs * self._states(system, batch, count)
        return list(map(_real_columns, sums))

    def integrated_states(self, system: System) -> np.ndarray:
        """Return `F[A] B`, the integral of `(iω - A)⁻¹ B / 2π`. Quadrature avoids the matrix logarithm."""
        parts = [np.tensordot(self.sqrt_weights(gauss_rule(panels)), X.real, 1)
                 for panels, [X] in self._resolved_states([system])]
        return np.sum(parts, axis=0).T

    def mode_integrals(self, poles: np.ndarray) -> list[np.ndarray]:
        """Return the integrals of the modes over the band and its mirror image, and their derivatives by the pole."""
        panels = bisect(self.widest_panels, lambda panels: self.too_wide(panels, poles, _PREDICTED_TAIL))
        assert panels is not None
        rule = gauss_rule(panels)
        return [self.sqrt_weights(rule) @ modes[::2] for modes in self.modes_at(rule, poles, 1)]

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        return distances(np.array([[self.low, self.high]]), poles)[0]

    def first_panels(self, system: System) -> np.ndarray:
        return self._panels([system])

    def coarse_panels(self, system: System) -> np.ndarray:
        return self._panels([system], _VISIBLE_TAIL)

    def too_wide(self, panels: np.ndarray, poles: np.ndarray, tolerance: float) -> np.ndarray:
        # Legendre coefficients fall as the powers of the largest ellipse around the panel that holds no pole.
        clearances = distances(panels, self.time_domain.exponents(poles))
        return np.diff(panels) * np.sinh(-math.log(tolerance) / NODES) > 2 * clearances

    def response_on(self, system: System, panels: np.ndarray) -> np.ndarray:
        Y = self._responses(system, panels)
        return np.stack([Y.real, Y.imag], axis=1).reshape(len(panels), NODES, 2, *Y.shape[1:])

    def modes_at(self, rule: QuadratureRule, poles: np.ndarray, derivatives: int) -> list[np.ndarray]:
        # A complex mode has no conjugate symmetry in ω, so its even and odd parts replace the real and imaginary ones.
        s = self.points(rule.nodes)
        modes = np.empty((derivatives + 1, len(poles), len(s), 2), dtype=complex)
        roots = self.sqrt_weights(rule)
        # A few poles at a time keep the temporary arrays in the cache.
        count = 1 + _CACHED_ENTRIES // len(s)
        for start in range(0, len(poles), count):
            some = slice(start, start + count)
            inverse = 1 / ((poles[some, None] - s.conj()) * (poles[some, None] - s))
            even = (s.real - poles[some, None]) * inverse
            odd = -s.imag * inverse
            a = modes[0, some, :, 0] = even * roots
            b = modes[0, some, :, 1] = odd * roots
            for j in range(1, derivatives + 1):
                modes[j, some, :, 0] = j * (a * even - b * odd)
                modes[j, some, :, 1] = j * (a * odd + b * even)
                a, b = modes[j, some].transpose(2, 0, 1)
        return [X.reshape(len(poles), -1).T for X in modes]

    def feedthrough_at(self, rule: QuadratureRule) -> np.ndarray:
        return np.outer(self.sqrt_weights(rule), [1, 0]).reshape(-1, 1)


class DiscreteBandWindow(BandWindow):
    """A band on the unit circle, with the frequencies in rad/sample."""

    time_domain = DISCRETE

    def resolution(self, poles: np.ndarray) -> np.ndarray:
        exponents = self.time_domain.exponents(poles)
        angles = np.abs(exponents.imag) - np.clip(np.abs(exponents.imag), self.low, self.high)
        return np.hypot(self.time_domain.growth(poles), 2 * np.exp(exponents.real / 2) * np.sin(angles / 2))


def undamped_pole_error(window: Window, pole: complex, is_certain: bool = True) -> UndampedPoleError:
    """Return the error for a pole on a band, or on the nearest band of a union."""
    poles = np.array([pole + 0j])
    band = min(window.pieces, key=lambda piece: piece.resolution(poles)[0])
    frequency = abs(band.time_domain.exponents(poles)[0].imag)
    if band.low == 0 and frequency < 10 * DOUBLE_POLE_SPLIT * band.high:
        frequency = 0
    unit = 'rad/sample' if band.time_domain.is_discrete else 'rad/s'
    where = f'undamped pole at the frequency {frequency:.6g} {unit}'
    if is_certain:
        return UndampedPoleError(f'The model has an {where}, so its norm on {band} is infinite. Choose a band '
                                 'without it, add damping, or reduce with keep_unstable=True.', pole)
    return UndampedPoleError(f'Rounding leaves it open whether the inputs and outputs see the {where}. Remove it '
                             'from the model, or choose a band without it.', pole)


def _real_columns(samples: np.ndarray) -> np.ndarray:
    samples = samples.reshape(-1, samples.shape[-1])
    return np.vstack([samples.real, samples.imag]).T
