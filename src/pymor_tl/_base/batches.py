"""Work on many points in batches, which bounds the memory."""

import numpy as np

BATCH_ENTRIES = 2**21  # The number of array entries that one batch may create.


def in_batches(points: np.ndarray, entries_each: int) -> list[np.ndarray]:
    """Split `points` along the first axis, given that each point creates `entries_each` array entries."""
    return np.array_split(points, min(len(points), 1 + len(points) * entries_each // BATCH_ENTRIES))
