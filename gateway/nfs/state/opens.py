"""Open state and share reservations (RFC 8881 8.2 and 9.7)."""

import secrets
from collections.abc import Hashable
from dataclasses import dataclass, field

from gateway.nfs import limits
from gateway.nfs.errors import NfsError
from gateway.nfs.state.clients import Client
from gateway.nfs.wire.basics import StateId
from gateway.nfs.wire.numbers import Status
from gateway.view.node import Grant


@dataclass(slots=True, eq=False)
class Open:
    other: bytes
    client: Client
    owner: bytes
    handle: bytes
    seqid: int = 0
    access: int = 0
    deny: int = 0
    # A client could let several users share an open-owner. Each has only their own rights.
    grants: dict[Hashable, Grant] = field(default_factory=dict)

    @property
    def stateid(self) -> StateId:
        return StateId(self.seqid, self.other)

    def advance(self) -> None:
        self.seqid = self.seqid % (2**32 - 1) + 1  # 0 is never used: it means "the latest".


class Opens:
    def __init__(self) -> None:
        self._by_other: dict[bytes, Open] = {}
        self._by_handle: dict[bytes, dict[tuple[Client, bytes], Open]] = {}

    def check_room(
        self, client: Client, owner: bytes, handle: bytes, access: int, deny: int
    ) -> None:
        if client.is_gone:
            raise NfsError(Status.EXPIRED)
        if len(client.states) >= limits.MAX_OPENS_PER_CLIENT:
            raise NfsError(Status.NOSPC)
        for key, other in self._by_handle.get(handle, {}).items():
            if key != (client, owner) and (access & other.deny or deny & other.access):
                raise NfsError(Status.SHARE_DENIED)

    def add(self, client: Client, owner: bytes, handle: bytes, access: int, deny: int) -> Open:
        """Make an open, or widen the one that this owner has of the file."""
        self.check_room(client, owner, handle, access, deny)
        of_file = self._by_handle.setdefault(handle, {})
        state = of_file.get((client, owner))
        if state is None:
            state = of_file[client, owner] = Open(secrets.token_bytes(12), client, owner, handle)
            self._by_other[state.other] = state
            client.states.add(state.other)
        state.access |= access
        state.deny |= deny
        state.advance()
        return state

    def find(self, client: Client, stateid: StateId, handle: bytes | None = None) -> Open:
        state = self._by_other.get(stateid.other)
        if state is None or state.client is not client or handle not in (None, state.handle):
            raise NfsError(Status.BAD_STATEID)
        if stateid.seqid not in (0, state.seqid):
            is_old = (state.seqid - stateid.seqid) % 2**32 < 2**31
            raise NfsError(Status.OLD_STATEID if is_old else Status.BAD_STATEID)
        return state

    def is_denied(self, handle: bytes, access: int) -> bool:
        return any(state.deny & access for state in self._by_handle.get(handle, {}).values())

    def downgrade(self, state: Open, access: int, deny: int) -> None:
        if not access or access & ~state.access or deny & ~state.deny:
            raise NfsError(Status.INVAL)
        state.access, state.deny = access, deny
        state.advance()

    def remove(self, state: Open) -> list[Grant]:
        """Returns what is left to be closed."""
        of_file = self._by_handle[state.handle]
        del of_file[state.client, state.owner], self._by_other[state.other]
        if not of_file:
            del self._by_handle[state.handle]
        state.client.states.remove(state.other)
        return list(state.grants.values())

    def remove_all(self, client: Client) -> list[Grant]:
        states = [self._by_other[other] for other in client.states]
        return [grant for state in states for grant in self.remove(state)]
