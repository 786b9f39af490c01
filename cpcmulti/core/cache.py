"""A cache that forgets what was used least recently."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar, cast


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Table = TypeVar("Table", bound=Sized)


class TableCache:
    """Like `functools.lru_cache`, but bounded in bytes, since tables differ vastly in size."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.nbytes = 0
        self._tables: OrderedDict[Hashable, Sized] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], Table]) -> Table:
        with self._lock:
            if key not in self._tables:
                self._tables[key] = build()
                self.nbytes += self._tables[key].nbytes
            self._tables.move_to_end(key)
            table = self._tables[key]
            while self.nbytes > self.max_bytes:
                self.nbytes -= self._tables.popitem(last=False)[1].nbytes
            return cast(Table, table)

    def clear(self) -> None:
        with self._lock:
            self._tables.clear()
            self.nbytes = 0


TABLES = TableCache(max_bytes=64 * 2**20)
