"""A bounded table of contexts, in which no principal can crowd out the others."""

import time
from collections import OrderedDict
from typing import Generic, Protocol, TypeVar

_SWEEP_SECONDS = 60


class TableEntry(Protocol):
    """What the table needs of a context."""

    @property
    def principal(self) -> str: ...

    @property
    def has_expired(self) -> bool: ...


E = TypeVar("E", bound=TableEntry)


class ContextTable(Generic[E]):
    """Contexts by their handles, up to a fixed number.

    When it is full, the principal with the most contexts loses its least recently used one.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: dict[bytes, E] = {}
        self._handles: dict[str, OrderedDict[bytes, None]] = {}
        self._next_sweep = 0.0

    def get(self, handle: bytes) -> E | None:
        return self._entries.get(handle)

    def use(self, handle: bytes, entry: E) -> None:
        """Mark a context as just used, adding it if it is new."""
        if handle not in self._entries:
            self._make_room()
            self._entries[handle] = entry
            self._handles.setdefault(entry.principal, OrderedDict())[handle] = None
        self._handles[entry.principal].move_to_end(handle)

    def remove(self, handle: bytes) -> E | None:
        if entry := self._entries.pop(handle, None):
            del self._handles[entry.principal][handle]
            if not self._handles[entry.principal]:
                del self._handles[entry.principal]
        return entry

    def _make_room(self) -> None:
        if time.monotonic() >= self._next_sweep:
            self._next_sweep = time.monotonic() + _SWEEP_SECONDS
            for handle in [h for h, entry in self._entries.items() if entry.has_expired]:
                self.remove(handle)
        if len(self._entries) >= self._size:
            most = max(self._handles.values(), key=len)
            self.remove(next(iter(most)))
