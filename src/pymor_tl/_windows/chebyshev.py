"""Piecewise Chebyshev interpolation. The points include both ends of each panel, so no jump lies between two panels."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

DEGREE = 32  # The degree of the interpolant on each panel.

_POINTS = -np.cos(np.linspace(0, np.pi, DEGREE + 1))
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_POINTS, DEGREE))


def points_on(panels: np.ndarray) -> np.ndarray:
    """Return one row of points for each panel."""
    return panels[:, :1] * (1 - _POINTS) / 2 + panels[:, 1:] * (1 + _POINTS) / 2


def coefficients(values: np.ndarray) -> np.ndarray:
    """Return the series for values that are indexed by panel, point and entry, in the same shape."""
    return (_TO_COEFFICIENTS @ values.reshape(len(values), DEGREE + 1, -1)).reshape(values.shape)


def overshoot(values: np.ndarray) -> np.ndarray:
    """Bound for each panel how far the interpolant is from the piecewise linear one through the same values."""
    sizes = np.linalg.norm(coefficients(values).reshape(len(values), DEGREE + 1, -1), axis=2)
    return sizes @ np.linspace(0, np.pi, DEGREE + 1)**2 / 8


def panels_between(ends: np.ndarray) -> np.ndarray:
    """Return the panels between numbers in any order."""
    ends = np.unique(ends)
    return np.column_stack([ends[:-1], ends[1:]])
