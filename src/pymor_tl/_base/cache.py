"""The cache for large objects: the few that were used last, and for a model only as long as it lives."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

_T = TypeVar('_T')


class LRUCache:
    """A cache that drops the least recently used entry when it holds more than `capacity`."""

    def __init__(self, capacity: int) -> None:
        self.lock = threading.RLock()
        self._capacity = capacity
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Return the entry for a key. Call `build` to make it if there is none."""
        with self.lock:
            entry = self._entries.pop(key) if key in self._entries else build()
            self._entries[key] = entry
            if len(self._entries) > self._capacity:
                del self._entries[next(iter(self._entries))]
            return entry

    def values(self) -> list[Any]:
        return list(self._entries.values())


class ModelCache:
    """An `LRUCache` for each model, which is freed with the model. So no entry may refer to its model."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._caches: WeakKeyDictionary[Any, LRUCache] = WeakKeyDictionary()

    def __getitem__(self, model: Any) -> LRUCache:
        return self._caches.setdefault(model, LRUCache(self._capacity))
