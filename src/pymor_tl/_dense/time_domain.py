"""What differs between continuous and discrete time on every kind of window: where the poles lie, and what they mean.

A discrete pole `z` is held as `z - 1`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pymor_tl._dense.system import System

# exp(-x) is lost beside 1 beyond this, and would only fill the products with slow subnormal numbers.
NEGLIGIBLE_DECAY = 50
LARGEST_EXPONENT = 300
"""A mode may change by `exp` of this between time 0 and the window, so that its square is still a double."""
# A discrete pole at 0 is taken to lie here, so that it has a logarithm and a mirror image.
_NEARLY_ZERO = 1e-100


class TimeDomain(ABC):
    """The geometry of the poles."""

    step: int
    """The length of a time step. It is also what a pole lacks of the user's."""

    @abstractmethod
    def exponents(self, poles: np.ndarray) -> np.ndarray:
        """Return `L` such that the modes are `exp(L t)`."""

    @abstractmethod
    def from_exponents(self, exponents: np.ndarray) -> np.ndarray:
        """Undo :meth:`exponents`."""

    @abstractmethod
    def growth(self, poles: np.ndarray) -> np.ndarray:
        """Return how far the poles lie beyond the edge of stability."""

    @abstractmethod
    def outward(self, poles: np.ndarray) -> np.ndarray:
        """Return the directions in which they grow, as complex numbers of size 1."""

    @abstractmethod
    def with_growth(self, poles: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
        """Return the poles with the same frequencies and another growth."""

    @abstractmethod
    def mirror_images(self, poles: np.ndarray) -> np.ndarray:
        """Return the points with the opposite exponents, at which an optimum interpolates."""

    def stabilized(self, poles: np.ndarray) -> np.ndarray:
        """Return the poles with the unstable ones reflected."""
        return np.where(self.growth(poles) > 0, self.mirror_images(poles).conj(), poles)

    @property
    def is_discrete(self) -> bool:
        return bool(self.step)

    def to_user(self, poles: Any) -> Any:
        """Return poles, or points `s`, as pyMOR has them."""
        return poles + self.step

    def from_user(self, poles: Any) -> Any:
        return poles - self.step

    def stored_size(self, poles: Any) -> Any:
        """Return the size to which the rounding of a pole is relative."""
        return abs(poles) + self.step

    def stored(self, A: np.ndarray, E: np.ndarray | None = None) -> np.ndarray:
        """Return a matrix with the rounding that it gets in a pyMOR model."""
        added = self.step * (np.eye(len(A)) if E is None else E)
        return (A + added) - added

    def poles_of_points(self, sigma: np.ndarray) -> np.ndarray:
        """Return the poles whose mirror images are the user's interpolation points."""
        if self.step and not sigma.all():
            raise ValueError('In discrete time the points in rom0_params are reciprocals of poles, so none may be 0.')
        return self.mirror_images(self.from_user(sigma))

    def stored_system(self, system: System) -> System:
        return System.of(self.stored(system.A), system.B, system.C).with_(D=system.D) if self.step else system

    def modes(self, times: np.ndarray, poles: np.ndarray, peaks: np.ndarray, derivatives: int) -> list[np.ndarray]:
        """Return the modes and their derivatives by the pole at a column of times, over the modes at their `peaks`."""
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
        """Return the poles `z` themselves, none of them zero."""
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


CONTINUOUS, DISCRETE = _ContinuousTime(), _DiscreteTime()
