"""What the front end tells administrators of its clients, in neither protocol's terms."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cachetools import TTLCache

from gateway.common.ranges import Range
from gateway.view.interface.caller import Caller

_MAX_WAITING = 1000
# A program that is refused tends to try again and again.
_REPEAT_SECONDS = 10


class ExportUse(NamedTuple):
    """That one user has used one export, by its shared path or in a private view."""

    export: str
    is_private: bool
    # A uid or a principal. None for squashed root.
    user: int | str | None


def has_several_users(uses: Iterable[ExportUse]) -> bool:
    """Return whether several users have used one export by its shared path."""
    users = Counter(one.export for one in uses if not one.is_private and _is_person(one.user))
    return any(count > 1 for count in users.values())


def _is_person(user: int | str | None) -> bool:
    """Return False for squashed root, and for host/NAME and NAME$, as which root mounts."""
    return "/" not in user and "$@" not in user if isinstance(user, str) else user is not None


class OpenReport(NamedTuple):
    """One open of a client's."""

    filehandle: bytes
    # Uids and principals.
    users: set[int | str | None]
    access: int
    deny: int


@dataclass(frozen=True, slots=True)
class ClientReport:
    """One NFS client and all that it holds."""

    id: str
    name: bytes
    address: str
    idle_seconds: float
    asked_for_88: bool
    # When each was last made, in seconds since 1970.
    export_uses: Mapping[ExportUse, float]
    opens: list[OpenReport]
    locks: list[tuple[bytes, Range]]


class ClientReporting(Protocol):
    """The admin service's access to the NFS clients."""

    def reports(self) -> list[ClientReport]: ...

    async def evict(self, client_id: str) -> ClientReport | None:
        """Revoke all of a client's state, and return what it held.

        None if there is no such client.
        """


class Denial(NamedTuple):
    """One refused operation."""

    time: int
    caller: Caller
    operation: str
    # A file, or with `name` the directory that holds one. Empty for the root.
    filehandle: bytes
    name: bytes
    # How many before it found no room.
    lost: int


class Denials:
    """The queue of refused operations for the audit trail. Adding one never waits."""

    def __init__(self) -> None:
        self.waiting: asyncio.Queue[Denial] = asyncio.Queue(_MAX_WAITING)
        self._recent: TTLCache[tuple[object, ...], None] = TTLCache(10_000, _REPEAT_SECONDS)
        self._lost = 0

    def add(self, caller: Caller, operation: str, filehandle: bytes, name: bytes = b"") -> None:
        key = caller.peer.address, caller.user, operation, filehandle, name
        if key in self._recent:
            return
        if self.waiting.full():
            self._lost += 1
            return
        self._recent[key] = None
        self.waiting.put_nowait(
            Denial(time.time_ns(), caller, operation, filehandle, name, self._lost)
        )
        self._lost = 0
