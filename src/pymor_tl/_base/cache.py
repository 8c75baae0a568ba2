"""Caches: of results for as long as an argument lives, and of the few large objects that were used last."""

import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

_T = TypeVar('_T')
_F = TypeVar('_F', bound=Callable)


def kept_with(owner: str) -> Callable[[_F], _F]:
    """Cache a function in the dict `_results` of the argument called `owner`. All arguments must be positional."""
    def decorator(function: _F) -> _F:
        place = function.__code__.co_varnames.index(owner)

        @wraps(function)
        def wrapper(*arguments: Any) -> Any:
            results = arguments[place]._results
            key = function, *arguments[:place], *arguments[place + 1:]
            if key not in results:
                results[key] = function(*arguments)
            return results[key]
        return cast(_F, wrapper)
    return decorator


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
                self.drop_oldest()
            return entry

    def drop_oldest(self) -> None:
        del self._entries[next(iter(self._entries))]

    def values(self) -> list[Any]:
        return list(self._entries.values())


class ModelCache:
    """An `LRUCache` for each model, which is freed with the model. So no entry may refer to its model."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._caches: WeakKeyDictionary[Any, LRUCache] = WeakKeyDictionary()

    def __getitem__(self, model: Any) -> LRUCache:
        return self._caches.setdefault(model, LRUCache(self._capacity))
