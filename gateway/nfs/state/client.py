"""A client, its sessions, and their slots and reply caches (RFC 8881 2.4 and 2.10)."""

import time
from collections.abc import Hashable
from dataclasses import dataclass, field

from gateway.nfs import limits
from gateway.nfs.errors import NfsError
from gateway.nfs.recovery.client_records import RevokedLocks
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.state.retries import Retries
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status
from gateway.nfs.wire.sessions import ChannelAttrs
from gateway.view.interface.reports import ExportUse

# Too little for a SEQUENCE and anything after it.
_MIN_MESSAGE = 256


@dataclass(slots=True)
class Slot:
    """One slot of a session: its sequence number and its cached reply (RFC 8881 2.10.6.1)."""

    sequence: int = 0
    is_used: bool = False
    is_busy: bool = False
    # For a client that does not read its replies, this may last.
    awaits_room: bool = False
    # Who made the last request. Its reply is for nobody else's eyes.
    principal: Hashable = None
    # None if the reply was too large to keep.
    reply: bytes | None = None

    def is_retry(self, sequence: int, principal: Hashable) -> bool:
        """Return True for a retry of the last request, and False for the next request in order.

        It raises for anything else, and changes nothing.
        """
        if self.is_used and sequence == self.sequence:
            if principal != self.principal:
                raise NfsError(Status.SEQ_FALSE_RETRY)
            if self.is_busy:
                raise NfsError(Status.DELAY)
            return True
        if sequence != (self.sequence + 1) % 2**32:
            raise NfsError(Status.SEQ_MISORDERED)
        if self.is_busy:  # The client gave up on the last request, which has yet to finish.
            raise NfsError(Status.DELAY)
        return False

    def begin(self, sequence: int, principal: Hashable) -> None:
        self.sequence = sequence
        self.principal = principal
        self.reply = None
        self.is_used = self.is_busy = True

    def finish(self, reply: bytes | None) -> None:
        self.reply = reply
        self.is_busy = False


@dataclass(slots=True, eq=False)
class Session:
    """An NFSv4.1 session, with the slots of its fore channel."""

    id: bytes
    client: "Client"
    channel: ChannelAttrs
    # Whatever identifies the connections that have used it, latest last.
    connections: dict[int, None] = field(default_factory=dict)
    slots: list[Slot] = field(init=False)

    def __post_init__(self) -> None:
        self.slots = [Slot() for _ in range(self.channel.max_requests)]

    @property
    def cache_size(self) -> int:
        return len(self.slots) * self.channel.max_cached_response

    def slot(self, number: int) -> Slot:
        if number >= len(self.slots):
            raise NfsError(Status.BADSLOT)
        return self.slots[number]

    def bind(self, connection: int) -> None:
        """Associate a connection with the session (RFC 8881 2.10.3.1)."""
        if connection not in self.connections:
            self.connections[connection] = None
            if len(self.connections) > limits.MAX_SLOTS:
                del self.connections[next(iter(self.connections))]


def require_usable(offer: ChannelAttrs) -> None:
    if min(offer.max_request, offer.max_response) < _MIN_MESSAGE:
        raise NfsError(Status.TOOSMALL)


def negotiate_channel(offer: ChannelAttrs, cache_room: int) -> ChannelAttrs:
    """Return the fore channel's attributes, with fewer slots if reply cache is short.

    Never more than the client offered, or Linux gives up on the mount.
    """
    require_usable(offer)
    if not offer.max_requests or not offer.max_operations:
        raise NfsError(Status.INVAL)
    cached = min(offer.max_cached_response, limits.MAX_CACHED_REPLY)
    affordable = max(cache_room // max(cached, 1), limits.MIN_SLOTS)
    return ChannelAttrs(
        header_padding=0,
        max_request=min(offer.max_request, limits.MAX_MESSAGE),
        max_response=min(offer.max_response, limits.MAX_MESSAGE),
        max_cached_response=cached,
        max_operations=min(offer.max_operations, limits.MAX_OPERATIONS),
        max_requests=min(offer.max_requests, limits.MAX_SLOTS, affordable),
        rdma=[],
    )


_MAX_EXPORT_USES = 1024


@dataclass(slots=True, eq=False)
class Client:
    """One client ID, with its lease, its sessions and the stateids that it holds."""

    id: int
    instance: ServerInstance
    owner: bytes
    verifier: bytes
    principal: Hashable
    address: str
    renewed_at: float
    # If it is set, `principal` is the machine credential.
    protection: wire.MachineCredential | None = None
    is_confirmed: bool = False
    is_gone: bool = False
    has_reclaimed: bool = False
    sessions: dict[bytes, Session] = field(default_factory=dict)
    # CREATE_SESSION has a reply cache of its own, with one slot.
    sequence: int = 0
    last_session: wire.CreateSessionResult | None = None
    # Its opens and locks, by the `other` of their stateids.
    states: set[bytes] = field(default_factory=set)
    # Opens that are under way.
    opening: int = 0
    # How much of its limits those take.
    open_count: int = 0
    lock_count: int = 0
    # Locks that were lost, until it has taken note.
    revoked: dict[bytes, RevokedLocks] = field(default_factory=dict)
    retries: Retries = field(default_factory=Retries)
    # For administrators to see.
    export_uses: dict[ExportUse, float] = field(default_factory=dict)
    asked_for_88: bool = False

    @property
    def name(self) -> tuple[ServerInstance, bytes]:
        """What identifies the client across its restarts.

        A machine that mounts two service addresses is a client of each.
        """
        return self.instance, self.owner

    @property
    def is_idle(self) -> bool:
        return not (self.states or self.opening or self.is_gone)

    def record_use(self, use: ExportUse) -> None:
        if len(self.export_uses) < _MAX_EXPORT_USES or use in self.export_uses:
            self.export_uses[use] = time.time()
