"""Open state, share reservations and byte-range locks (RFC 8881 8.2, 9.1 and 9.7)."""

import secrets
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from gateway.common.ranges import HeldState, Range, merged, without
from gateway.config.clients import Flavor
from gateway.nfs import limits
from gateway.nfs.errors import LimitError, NfsError
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.state.budgets import StateBudget
from gateway.nfs.state.client import Client
from gateway.nfs.wire.basics import StateId
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import AuthorizedOpen
from gateway.view.interface.node import Node


class Requester(NamedTuple):
    """The user and security flavor of a request.

    What a user opened under one flavor is not theirs under another, which may be weaker.
    """

    principal: int | str | None
    flavor: Flavor


class OwnerKey(NamedTuple):
    """An open-owner or lock-owner, with the filehandle that it used.

    Opens of one file by different filehandles are kept apart (RFC 8881 9.9).
    """

    name: bytes
    filehandle: bytes


@dataclass(slots=True, eq=False)
class State:
    """What one stateid stands for (RFC 8881 8.2)."""

    client: Client
    owner: OwnerKey
    # The same in every view, so that locks and reservations hold across them.
    file: bytes
    other: bytes = field(default_factory=lambda: secrets.token_bytes(12), init=False)
    seqid: int = field(default=0, init=False)
    # How many opens or locks it is counted as.
    weight: int = field(default=0, init=False)

    @property
    def stateid(self) -> StateId:
        return StateId(self.seqid, self.other)

    @property
    def is_live(self) -> bool:
        return self.other in self.client.states

    def advance(self) -> StateId:
        """Increment the seqid, and return the new stateid."""
        self.seqid = self.seqid % (2**32 - 1) + 1  # 0 is never used: it means "the latest".
        return self.stateid


@dataclass(slots=True, eq=False)
class OpenState(State):
    """One open-owner's open of one file, with its share reservation."""

    # As the first opener saw it.
    node: Node
    # That of the opener whose SMB handle carries the locks that are taken under it.
    lock_holder: Hashable
    access: int = 0
    deny: int = 0
    # Each with its opener. Users who share an open-owner still have only their own rights.
    authorized_opens: list[tuple[Requester, AuthorizedOpen]] = field(default_factory=list)
    locks: set["LockState"] = field(default_factory=set)

    def authorized_for(self, requester: Requester | None, access: int) -> AuthorizedOpen | None:
        """Return the requester's own open that has this access. With None, anybody's."""
        fitting = (
            g for who, g in self.authorized_opens if requester in (who, None) and g.access & access
        )
        return next(fitting, None)


@dataclass(slots=True, eq=False)
class LockState(State):
    """All byte-range locks that one lock-owner holds in one file."""

    open: OpenState
    ranges: list[Range] = field(default_factory=list)

    @property
    def owner_name(self) -> bytes:
        return self.owner.name

    @property
    def is_file_open(self) -> bool:
        return self.open.is_live

    def after(self, changed: Range, is_unlock: bool) -> list[Range]:
        """Return the ranges that a LOCK or LOCKU would leave.

        As in POSIX, a request replaces whatever the owner held of those bytes.
        """
        return merged(without(self.ranges, [changed]) + ([] if is_unlock else [changed]))


# LOCK and LOCKU have no NOSPC, and Linux would try again without end on DELAY or DENIED.
_TOO_MANY_LOCKS = Status.SERVERFAULT

S = TypeVar("S", bound=State)


class StateTable:
    """All opens and locks of this gateway, by stateid and by file."""

    def __init__(self) -> None:
        self._by_other: dict[bytes, State] = {}
        self._by_file: dict[tuple[bytes, type], dict[tuple[Client, OwnerKey], Any]] = {}
        self._open_budget = StateBudget("opens", limits.MAX_OPENS)
        self._lock_budget = StateBudget("locks", limits.MAX_LOCKS)

    def of_file(self, file: bytes, kind: type[S]) -> list[S]:
        return list(self._by_file.get((file, kind), {}).values())

    def of_client(self, client: Client) -> list[State]:
        return [self._by_other[other] for other in client.states]

    def owned(self, kind: type[S], client: Client, owner: OwnerKey, file: bytes) -> S | None:
        state = self._by_file.get((file, kind), {}).get((client, owner))
        return state if isinstance(state, kind) else None

    def sharing_conflicts(self, file: bytes, access: int, deny: int) -> list[OpenState]:
        return [s for s in self.of_file(file, OpenState) if access & s.deny or deny & s.access]

    def lock_conflicts(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range
    ) -> list[tuple[LockState, Range]]:
        others = (
            s for s in self.of_file(file, LockState) if (s.client, s.owner) != (client, owner)
        )
        return [
            (state, held) for state in others for held in state.ranges if held.conflicts(wanted)
        ]

    def locked(self, through: OpenState, besides: LockState | None = None) -> list[Range]:
        """Return every range that is locked on the same SMB handle as this open's are."""
        states = self._lock_states(through)
        return [held for state in states if state is not besides for held in state.ranges]

    def _lock_states(self, through: OpenState) -> list[LockState]:
        states = self.of_file(through.file, LockState)
        return [state for state in states if state.open.lock_holder == through.lock_holder]

    def held_state(
        self, instance: ServerInstance, file: bytes, besides: LockState | None = None
    ) -> HeldState:
        """Return what an instance's clients hold of a file, for `ClusterState`."""
        access = 0
        deny = 0
        locks = set[Range]()
        for state in self.of_file(file, OpenState):
            if state.client.instance is instance:
                access, deny = access | state.access, deny | state.deny
                locks.update(*(one.ranges for one in state.locks if one is not besides))
        return HeldState(access, deny, tuple(sorted(locks)))

    def require_room_to_open(self, client: Client) -> None:
        _require_present(client)
        if client.open_count >= limits.MAX_OPENS_PER_CLIENT:
            raise LimitError(Status.NOSPC, "opens of one client")
        self._open_budget.require(client.address, Status.NOSPC)

    def require_room_to_hold(self, state: LockState, ranges: list[Range]) -> None:
        """Raise if these ranges would pass a limit on locks.

        No more than before is always allowed.
        """
        client = state.client
        more = max(len(ranges), 1) - state.weight
        _require_present(client)
        if more <= 0:
            return
        in_file = sum(other.weight for other in self.of_file(state.file, LockState))
        of_client = client.lock_count + len(client.revoked)
        for what, count, most in (
            ("locks of one owner in one file", len(ranges), limits.MAX_RANGES_PER_OWNER),
            ("locks in one file", in_file + more, limits.MAX_LOCKS_PER_FILE),
            ("locks of one client", of_client + more, limits.MAX_LOCKS_PER_CLIENT),
        ):
            if count > most:
                raise LimitError(_TOO_MANY_LOCKS, what)
        self._lock_budget.require(client.address, _TOO_MANY_LOCKS, more)

    def add(self, state: S) -> S:
        _require_present(state.client)
        self._by_file.setdefault((state.file, type(state)), {})[state.client, state.owner] = state
        self._by_other[state.other] = state
        state.client.states.add(state.other)
        if isinstance(state, LockState):
            state.open.locks.add(state)
        self.recount(state)
        return state

    def recount(self, state: State) -> None:
        """Bring the counts for the limits up to date, after a state's opens or ranges have changed.

        Each of those counts as one, and so does a stateid that has none.
        """
        assert isinstance(state, OpenState | LockState)
        parts = state.authorized_opens if isinstance(state, OpenState) else state.ranges
        more = (max(len(parts), 1) if state.is_live else 0) - state.weight
        state.weight += more
        if isinstance(state, OpenState):
            state.client.open_count += more
            self._open_budget.add(state.client.address, more)
        else:
            state.client.lock_count += more
            self._lock_budget.add(state.client.address, more)

    def find(self, client: Client, stateid: StateId, file: bytes | None = None) -> State:
        """Return the state of a stateid, after the checks of RFC 8881 8.2.4."""
        if stateid.other in client.revoked:
            raise NfsError(Status.ADMIN_REVOKED)
        state = self._by_other.get(stateid.other)
        if state is None or state.client is not client or file not in (None, state.file):
            raise NfsError(Status.BAD_STATEID)
        if stateid.seqid not in (0, state.seqid):
            is_old = (state.seqid - stateid.seqid) % 2**32 < 2**31
            raise NfsError(Status.OLD_STATEID if is_old else Status.BAD_STATEID)
        return state

    def remove(self, state: State) -> None:
        """Remove a state, and with an open the locks that were taken under it."""
        if isinstance(state, OpenState):
            for locks in list(state.locks):
                self.remove(locks)
        elif isinstance(state, LockState):
            state.open.locks.remove(state)
        of_file = self._by_file[state.file, type(state)]
        del of_file[state.client, state.owner], self._by_other[state.other]
        if not of_file:
            del self._by_file[state.file, type(state)]
        state.client.states.remove(state.other)
        self.recount(state)

    def revoke_locks(self, through: OpenState) -> set[Client]:
        """Revoke every lock on this open's SMB handle, and return the clients that held any."""
        lost = [state for state in self._lock_states(through) if state.ranges]
        for state in lost:
            self.remove(state)
            state.client.revoked[state.other] = state
        return {state.client for state in lost}


def _require_present(client: Client) -> None:
    if client.is_gone:
        raise NfsError(Status.EXPIRED)
