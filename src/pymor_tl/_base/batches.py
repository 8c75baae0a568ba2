"""Work on many points in batches, which bounds the memory."""

import numpy as np

BATCH_ENTRIES = 2**21


def in_batches(points: np.ndarray, entries_each: int) -> list[np.ndarray]:
    """Cut an array along its first axis. Each of its rows gives rise to so many entries."""
    return np.array_split(points, min(len(points), 1 + len(points) * entries_each // BATCH_ENTRIES))
