"""What is kept of clients across a restart (RFC 8881 8.4.2.1 and 8.4.3).

To the database a record is just bytes. Each begins with the key of its client.

    key, lease (4 bytes)    It holds state, which it may take that many seconds to reclaim
    key, hash (32 bytes)    One of its lock-owners has lost its locks in one file
    key                     It holds state. Release 0.1.0 stored no lease
"""

import hashlib
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Protocol

_KEY = 32
_LEASE = 4


class ClientRecords(Protocol):
    """The database's table of client records. With `flush` a change outlasts a power cut."""

    async def clients(self) -> set[bytes]: ...

    async def add_client(self, client: bytes, flush: bool = False) -> None: ...

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None: ...


class RevokedLocks(Protocol):
    """The locks that one lock-owner has lost in one file."""

    file: bytes

    @property
    def owner_name(self) -> bytes: ...

    @property
    def is_file_open(self) -> bool:
        """Whether the open that they were taken under still exists."""


class RecordedClient(Protocol):
    """The members of `state.client.Client` that its records depend on."""

    owner: bytes
    principal: Hashable
    states: set[bytes]
    has_reclaimed: bool
    is_gone: bool

    @property
    def revoked(self) -> Mapping[bytes, RevokedLocks]: ...

    @property
    def is_idle(self) -> bool: ...


def key_of(client: RecordedClient) -> bytes:
    return hashlib.sha256(b"%r %r" % (client.principal, client.owner)).digest()


def of_holder(key: bytes, lease_seconds: int) -> bytes:
    """Return the record that says that a client holds state."""
    return key + lease_seconds.to_bytes(_LEASE)


def of_lost_locks(key: bytes, file: bytes, owner: bytes) -> bytes:
    """Return the record that says that a lock-owner has lost its locks in a file."""
    return key + hashlib.sha256(b"%r %r" % (file, owner)).digest()


def by_key(records: Iterable[bytes]) -> dict[bytes, set[bytes]]:
    found: dict[bytes, set[bytes]] = {}
    for record in records:
        found.setdefault(record[:_KEY], set()).add(record)
    return found


def holders(records: Iterable[bytes]) -> set[bytes]:
    """Return the keys of the clients that hold state."""
    return {record[:_KEY] for record in records if len(record) <= _KEY + _LEASE}


def longest_lease(records: Iterable[bytes]) -> int:
    leases = (record[_KEY:] for record in records if len(record) == _KEY + _LEASE)
    return max(map(int.from_bytes, leases), default=0)
