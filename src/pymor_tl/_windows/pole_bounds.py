"""The bounds that a window sets on the poles of a fit."""

import numpy as np


class PoleBounds:
    """No bounds. Only samples restrict the poles. Each method returns one entry per pole."""

    def violations(self, poles: np.ndarray) -> np.ndarray:
        """Return the factor by which a pole misses a bound. Up to 1, it is within them."""
        return np.zeros(len(poles))

    def nearest(self, poles: np.ndarray) -> np.ndarray:
        """Move poles onto the bounds that they miss."""
        return poles

    def holds(self, poles: np.ndarray) -> np.ndarray:
        """Tell whether a pole lies on a bound."""
        return np.zeros(len(poles), dtype=bool)

    def held_growth(self, poles: np.ndarray) -> np.ndarray:
        """Return 1 for a pole whose growth cannot rise, -1 for one whose growth cannot fall, and else 0."""
        return np.zeros(len(poles))


UNBOUNDED = PoleBounds()
