"""The basis functions of vector fitting for samples in time.

The filters are partial fractions in the delta operator `(z - 1) / h` of Middleton and Goodwin. On samples with the gap
`h` they are exact, however fast a mode is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as spla

from pymor_tl._dense.linalg import EPS, nonzero, row_norms
from pymor_tl._dense.pole_residue import real_span
from pymor_tl._dense.time_domain import DISCRETE
from pymor_tl._samples.fitting.basis_functions import FittingBasis, keeping_real
from pymor_tl._samples.fitting.hankel_realization import hankel_realization, on_even_grid

# A mode may change by exp(this) over all samples if it grows, and over the shortest gap if it decays.
_MOST_GROWTH = 30
_MOST_DECAY = 12  # A mode may decay by exp(this) before the first sample.
_COINCIDENT = EPS**0.5  # Modes that differ by less than this count as one, since their difference is mostly round-off.
_BELOW_NYQUIST = 0.99  # At the Nyquist frequency itself, the samples would not show the sine of a pair.
_PEAK_OF_NOISE = 4  # In n samples of white noise or of their spectrum, no square is above this times log n the mean.


@dataclass(frozen=True, eq=False)
class Exponentials(FittingBasis):
    """Exponentials at times from 0 on. The response began the time `earlier` before the first sample."""

    earlier: float = 0.

    @cached_property
    def _gap(self) -> float:
        """The step of the delta operator. The first gap limits it, since fast modes show only in the first samples."""
        gaps = np.diff(self.points)
        return 1 if self.time_domain.is_discrete else min(gaps[0], np.median(gaps))

    def filter_poles(self, poles: np.ndarray) -> np.ndarray:
        deltas = DISCRETE.from_exponents(self._gap * self.time_domain.exponents(poles)) / self._gap
        return keeping_real(poles, deltas)

    def from_filter_poles(self, poles: np.ndarray) -> np.ndarray:
        exponents = DISCRETE.exponents(self._gap * poles) / self._gap
        return keeping_real(poles, self.time_domain.from_exponents(exponents))

    @cached_property
    def _taps(self) -> np.ndarray | None:
        """The principal components on an even grid and without their final value, if the samples lie on one."""
        values = on_even_grid(self.points, self.components[:, :, None], self._even_gap)
        return values if values is None or not self.has_constant else values - values[-1]

    @property
    def _even_gap(self) -> float:
        return self.points[-1] / round(self.points[-1] / np.median(np.diff(self.points)))

    def shows_signal(self, residual: np.ndarray) -> bool:
        if self._taps is None:
            return False
        # Noise is spread over all times and all frequencies.
        squares = row_norms(residual)**2, row_norms(np.fft.rfft(residual, axis=0))**2
        return any(each.max() > _PEAK_OF_NOISE * math.log(len(residual)) * each.mean() for each in squares)

    def realized_poles(self, order: int) -> list[np.ndarray]:
        assert self._taps is not None
        return [self._poles_of_steps(hankel_realization(self._taps, order, ends).poles) for ends in (True, False)]

    def _poles_of_steps(self, changes: np.ndarray) -> np.ndarray:
        """Return the poles whose modes change by these fractions from one sample to the next."""
        changes = changes[changes.imag >= 0]
        exponents = DISCRETE.exponents(changes)
        if self.time_domain.is_discrete:
            return keeping_real(changes, DISCRETE.from_exponents(exponents / self._even_gap))
        # In continuous time, a mode that alternates takes a pair of poles.
        return (exponents.real + 1j * np.minimum(exponents.imag, _BELOW_NYQUIST * np.pi)) / self._even_gap

    def _modes(self, poles: np.ndarray) -> np.ndarray:
        return np.exp(self.points[:, None] * self.time_domain.exponents(poles))

    def functions(self, poles: np.ndarray) -> np.ndarray:
        return real_span(poles, self._modes(poles))

    def filtered(self, poles: np.ndarray) -> Iterator[np.ndarray]:
        # Holding the input between uneven samples is inexact. So the part that the poles fit is filtered in closed
        # form, and the error vanishes with the residual.
        conjugates = poles[poles.imag != 0].conj()
        pole_of_constant = np.zeros(int(self.has_constant))
        all_poles = np.concatenate([poles, conjugates, pole_of_constant])
        modes = self._modes(all_poles)
        residues = self._residues(modes)
        filtered_residuals = self._filtered_with_hold(self.components - (modes @ residues).real, poles)

        # The filter of p turns the mode of q into a divided difference, and for q = p into a derivative.
        differences = self.filter_poles(all_poles)[:, None] - self.filter_poles(poles)
        coincide = np.abs(differences) * self.points[-1] < _COINCIDENT
        cauchy = ~coincide / np.where(coincide, 1, differences)
        times = self.points[:, None]
        derivatives = times * np.exp(np.maximum(times - self._gap, 0) * self.time_domain.exponents(poles))
        for residue, filtered_residual in zip(residues.T, filtered_residuals, strict=True):
            divided_differences = (modes * residue) @ cauchy - modes[:, :len(poles)] * (residue @ cauchy)
            yield real_span(poles, divided_differences + derivatives * (residue @ coincide) + filtered_residual)

    def _residues(self, modes: np.ndarray) -> np.ndarray:
        """Return the coefficients of the modes in the least-squares fit of each component."""
        basis = self.rows(modes)
        scales = nonzero(row_norms(basis.T))
        weights = spla.lstsq(basis / scales, self.rows(self.components), cond=_COINCIDENT, lapack_driver='gelsy',
                             check_finite=False)[0]
        return weights / scales[:, None]

    def _filtered_with_hold(self, inputs: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """Return the states of the filters by input, time and pole, with each input held from a sample to the next."""
        gaps = np.diff(self.points)[:, None]
        exponents = gaps * self.time_domain.exponents(poles)
        deltas = self.filter_poles(poles)
        input_factors = np.where(deltas == 0, gaps, np.expm1(exponents) / np.where(deltas == 0, 1, deltas))
        states = np.zeros((len(self.points), inputs.shape[1], len(poles)), dtype=complex)
        states[1:] = inputs[:-1, :, None] * input_factors[:, None]
        for k, factor in enumerate(np.exp(exponents)):
            states[k + 1] += factor * states[k]
        return states.transpose(1, 0, 2)

    def allowed(self, poles: np.ndarray) -> np.ndarray:
        exponents = self.time_domain.exponents(poles)
        shortest = np.diff(self.points).min()
        fastest = min(_MOST_GROWTH / shortest, _MOST_DECAY / self.earlier if self.earlier else np.inf)
        rates = exponents.real.clip(-fastest, _MOST_GROWTH / (self.points[-1] + self.earlier))
        # Of the frequencies that alias at the shortest gap, take the lowest.
        frequencies = np.abs(np.angle(np.exp(1j * exponents.imag * shortest))) / shortest
        moved = self.time_domain.from_exponents(rates + 1j * frequencies)
        is_allowed = (rates == exponents.real) & (exponents.imag * shortest <= np.pi)
        return np.where(is_allowed, poles, keeping_real(poles, moved))

    def pairs_at(self, samples: np.ndarray) -> np.ndarray:
        times = (self.points[samples] + self.points[1]) * np.linspace(1, 2, len(samples))
        return self.allowed(self.time_domain.from_exponents((2j - 1) / times))

    def pairs_for(self, residual: np.ndarray, count: int) -> np.ndarray:
        # Relocation does not carry a slow pole to a fast oscillation, so one pair starts at the peak of the spectrum.
        pairs = super().pairs_for(residual, count)
        even, gap = np.linspace(0, self.points[-1], len(self.points), retstep=True)
        strongest = residual[:, row_norms(residual.T).argmax()]
        spectrum = np.abs(np.fft.rfft(np.interp(even, self.points, strongest)))
        if angle := 2 * np.pi * spectrum.argmax() / len(even):
            pairs[0] = self.time_domain.from_exponents(1j * angle / gap - 1 / even[-1:])[0]
        return self.allowed(pairs)
