"""Size limits, changed through pyMOR's defaults: ``set_defaults({'pymor_tl.settings.limits.max_size': 3000})``."""

from typing import NamedTuple

from pymor.core.defaults import defaults

__all__ = ['limits']

DEFAULT_MAX_SIZE = 1500  # What `max_size=None` stands for, with few inputs.


class _Limits(NamedTuple):
    dense_order: int
    max_size: int | None
    max_bytes: float

    @property
    def dense_size(self) -> int:
        """The limit for dense work. It rises with `max_size`, but a lower setting is meant for compressions alone."""
        return max(self.max_size or 0, DEFAULT_MAX_SIZE)


@defaults('dense_order', 'max_size', 'max_bytes')
def limits(dense_order: int = 400, max_size: int | None = None, max_bytes: float = 2.0**32) -> _Limits:
    """Return the size limits in force.

    Parameters
    ----------
    dense_order
        A model up to this order is treated as dense, a larger one is compressed.
    max_size
        The largest number of vectors in a compression. By default 1500, or 75 per input if that is more. A
        structured result may have three times as many unknowns, and always 4500.
    max_bytes
        The largest memory for the vectors of a compression, for `B` or `C` as an array, for a dense Gramian, or for
        a rational fit. A factorization and the Jacobian of a structured result may take three times as much.
    """
    return _Limits(dense_order, max_size, max_bytes)
