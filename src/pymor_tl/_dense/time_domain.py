"""Continuous and discrete time: the stability boundary, and the modes that belong to poles.

A discrete pole `z` is stored as `z - 1`. See :class:`System`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pymor_tl._dense.system import System

NEGLIGIBLE_DECAY = 50  # Modes below exp(-this) are set to 0. They are lost beside 1, and subnormal numbers are slow.
# A mode may change by exp(this) between time 0 and the window, so that its square is still a double.
LARGEST_EXPONENT = 300
_NEARLY_ZERO = 1e-100  # Replaces a discrete pole at 0, which has neither a logarithm nor a reciprocal.


class TimeDomain(ABC):
    """Continuous or discrete time."""

    step: int
    """1 in discrete time and 0 in continuous time. It is also pyMOR's pole minus ours."""

    @abstractmethod
    def exponents(self, poles: np.ndarray) -> np.ndarray:
        """Return `L` such that the modes are `exp(L t)`."""

    @abstractmethod
    def from_exponents(self, exponents: np.ndarray) -> np.ndarray:
        """Undo :meth:`exponents`."""

    @abstractmethod
    def growth(self, poles: np.ndarray) -> np.ndarray:
        """Return the signed distance of the poles from the stability boundary, positive for unstable ones."""

    @abstractmethod
    def outward(self, poles: np.ndarray) -> np.ndarray:
        """Return the unit complex numbers along which :meth:`growth` increases."""

    @abstractmethod
    def with_growth(self, poles: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
        """Return the poles with the same frequencies and another growth."""

    @abstractmethod
    def mirror_images(self, poles: np.ndarray) -> np.ndarray:
        """Return `-λ`, or `1 / z` in discrete time. An H2-optimal model interpolates at these points."""

    def stabilized(self, poles: np.ndarray) -> np.ndarray:
        """Return the poles with the unstable ones reflected."""
        return np.where(self.growth(poles) > 0, self.mirror_images(poles).conj(), poles)

    @property
    def is_discrete(self) -> bool:
        return bool(self.step)

    def to_user(self, poles: Any) -> Any:
        """Return poles, or points `s`, in pyMOR's convention."""
        return poles + self.step

    def from_user(self, poles: Any) -> Any:
        """Undo :meth:`to_user`."""
        return poles - self.step

    def stored_size(self, poles: Any) -> Any:
        """Return the magnitude to which the rounding error of a pole in a pyMOR model is relative."""
        return abs(poles) + self.step

    def stored(self, A: np.ndarray, E: np.ndarray | None = None) -> np.ndarray:
        """Return `A` as it comes back from a pyMOR model, which in discrete time holds `A + E`."""
        added = self.step * (np.eye(len(A)) if E is None else E)
        return (A + added) - added

    def poles_of_points(self, sigma: np.ndarray) -> np.ndarray:
        """Return the poles whose mirror images are the user's interpolation points."""
        if self.step and not sigma.all():
            raise ValueError('In discrete time the points in rom0_params are reciprocals of poles, so none may be 0.')
        return self.mirror_images(self.from_user(sigma))

    def stored_system(self, system: System) -> System:
        """Return the system with its `A` rounded as by :meth:`stored`."""
        return System.of(self.stored(system.A), system.B, system.C).with_(D=system.D) if self.step else system

    def modes(self, times: np.ndarray, poles: np.ndarray, peaks: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return the modes at a column of times and their `derivatives` by the pole, each indexed by time and pole.

        Each mode is divided by its value at its time in `peaks`.
        """
        exponents = self.exponents(poles)
        factors = np.ones_like(times)
        modes = list[np.ndarray]()
        for k in range(derivatives + 1):
            if k == 0 or self.step:
                powers = (np.maximum(times - k * self.step, 0) - peaks) * exponents
                values = np.exp(powers, out=np.zeros_like(powers), where=powers.real > -NEGLIGIBLE_DECAY)
            modes.append(factors * values)
            factors = factors * (times - k * self.step)
        return modes


class _ContinuousTime(TimeDomain):
    step = 0

    def exponents(self, poles: np.ndarray) -> np.ndarray:
        return poles

    def from_exponents(self, exponents: np.ndarray) -> np.ndarray:
        return exponents

    def growth(self, poles: np.ndarray) -> np.ndarray:
        return poles.real

    def outward(self, poles: np.ndarray) -> np.ndarray:
        return np.ones(len(poles))

    def with_growth(self, poles: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
        return growth + 1j * poles.imag

    def mirror_images(self, poles: np.ndarray) -> np.ndarray:
        return -poles


class _DiscreteTime(TimeDomain):
    step = 1

    def factors(self, poles: np.ndarray) -> np.ndarray:
        """Return the poles `z` in pyMOR's convention, with a tiny number in place of 0."""
        return np.where(poles == -1, _NEARLY_ZERO, 1 + poles + 0j)

    def exponents(self, poles: np.ndarray) -> np.ndarray:
        z = self.factors(poles)
        growth = self.growth(poles)
        return np.where(growth > -0.5, np.log1p(np.maximum(growth, -0.5)), np.log(np.abs(z))) + 1j * np.angle(z)

    def from_exponents(self, exponents: np.ndarray) -> np.ndarray:
        return np.expm1(exponents)

    def growth(self, poles: np.ndarray) -> np.ndarray:
        return (poles.real * (2 + poles.real) + poles.imag**2) / (np.abs(1 + poles) + 1)

    def outward(self, poles: np.ndarray) -> np.ndarray:
        return self.factors(poles) / np.abs(self.factors(poles))

    def with_growth(self, poles: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
        return poles + (growth - self.growth(poles)) * self.outward(poles)

    def mirror_images(self, poles: np.ndarray) -> np.ndarray:
        return -poles / self.factors(poles)


CONTINUOUS = _ContinuousTime()
DISCRETE = _DiscreteTime()
