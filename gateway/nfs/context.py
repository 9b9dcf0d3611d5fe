"""What the operations of one COMPOUND share."""

from dataclasses import dataclass

from gateway.common.errors import Fault, FileError
from gateway.common.users import User
from gateway.config.clients import Flavor
from gateway.nfs import limits
from gateway.nfs.errors import NfsError
from gateway.nfs.manager.state_manager import StateManager
from gateway.nfs.recovery.grace import GracePeriod
from gateway.nfs.recovery.instance import ServerInstances
from gateway.nfs.state.client import Client, Session, Slot
from gateway.nfs.state.client_table import ClientTable
from gateway.nfs.state.state_table import Requester, S
from gateway.nfs.wire.basics import CURRENT_STATEID, StateId
from gateway.nfs.wire.numbers import Status
from gateway.rpc.budgets import CallPermit
from gateway.rpc.xdr import Reader
from gateway.view.interface.caller import Caller, Peer, label_of
from gateway.view.interface.node import Node
from gateway.view.interface.reports import Denials
from gateway.view.namespace import Namespace


@dataclass(frozen=True, slots=True)
class ServerState:
    """The parts of the NFS server that every connection shares."""

    namespace: Namespace
    state_manager: StateManager
    instances: ServerInstances
    denials: Denials
    server_id: bytes


class CachedReply(Exception):
    """Raised by SEQUENCE to answer a retry with the first reply (RFC 8881 2.10.6)."""

    def __init__(self, reply: bytes) -> None:
        self.reply = reply


@dataclass(slots=True)
class CompoundContext:
    """One COMPOUND in progress: its caller, session, filehandles and stateids (RFC 8881 16.2)."""

    server: ServerState
    peer: Peer
    connection: int
    user: User | None
    flavor: Flavor
    minor_version: int
    # Read as far as the end of the operation that is running.
    request: Reader
    request_size: int
    count: int
    permit: CallPermit
    index: int = 0
    reply_size: int = 0
    # Set by SEQUENCE.
    session: Session | None = None
    slot: Slot | None = None
    must_cache: bool = False
    is_uncached_retry: bool = False
    # RFC 8881 16.2.3.1: each filehandle has a stateid that goes with it.
    current: Node | None = None
    current_stateid: StateId | None = None
    saved: Node | None = None
    saved_stateid: StateId | None = None

    @property
    def state_manager(self) -> StateManager:
        return self.server.state_manager

    @property
    def clients(self) -> ClientTable:
        return self.server.state_manager.clients

    @property
    def lease_seconds(self) -> int:
        return self.clients.lease_seconds

    @property
    def principal(self) -> int | str | None:
        return label_of(self.user)

    @property
    def wants_names(self) -> bool:
        """Whether owners are sent as name@domain, and not as numbers (RFC 8881 5.9)."""
        return self.flavor.is_kerberos

    @property
    def requester(self) -> Requester:
        return Requester(self.principal, self.flavor)

    @property
    def client(self) -> Client:
        assert self.session
        return self.session.client

    @property
    def grace(self) -> GracePeriod:
        return self.client.instance.grace

    @property
    def caller(self) -> Caller:
        return Caller(self.peer, self.user, self.flavor, self.client.id)

    @property
    def node(self) -> Node:
        """The current filehandle's file."""
        if self.current is None:
            raise NfsError(Status.NOFILEHANDLE)
        return self.current

    @property
    def saved_node(self) -> Node:
        """The saved filehandle's file."""
        if self.saved is None:
            raise NfsError(Status.NOFILEHANDLE)
        if self.saved.is_wrong_flavor:
            # RFC 8881 2.6.3.1.2: the current one is not, so no other flavor would help.
            raise FileError(Fault.CROSSES_EXPORTS)
        return self.saved

    @property
    def room(self) -> int:
        """How many more bytes the reply may hold."""
        limit = self.session.channel.max_response if self.session else limits.MAX_MESSAGE
        return limit - self.reply_size

    async def reserve_reply(self, size: int) -> None:
        """Wait until there is memory for so many more bytes of reply."""
        slot = self.slot or Slot()
        slot.awaits_room = True
        await self.permit.reserve_reply(self.reply_size + size)
        slot.awaits_room = False

    def is_machine_of(self, client: Client) -> bool:
        """Whether the call has the machine credential that protects this client's state."""
        return (
            client.protection is not None
            and self.flavor.has_integrity
            and self.principal == client.principal
        )

    def set_current(self, node: Node | None) -> None:
        """Set the current filehandle, which clears the current stateid."""
        self.current = node
        self.current_stateid = None
        if node and (use := node.export_use):
            self.client.record_use(use)

    def stateid(self, given: StateId) -> StateId:
        """Return the given stateid, or the current one if it stands for that."""
        if given != CURRENT_STATEID:
            return given
        if self.current_stateid is None:
            raise NfsError(Status.BAD_STATEID)
        return self.current_stateid

    def stateid_of_saved(self, given: StateId) -> StateId:
        return self.saved_stateid if given == CURRENT_STATEID and self.saved_stateid else given

    def state(self, kind: type[S], given: StateId) -> S:
        """The open or the locks that a stateid names, which must be of the current file."""
        file = self.node.file_key
        state = self.server.state_manager.states.find(self.client, self.stateid(given), file)
        if not isinstance(state, kind):
            raise NfsError(Status.BAD_STATEID)
        return state


def decode_name(name: bytes) -> str:
    if not name:
        raise NfsError(Status.INVAL)
    if name in (b".", b".."):
        raise NfsError(Status.BADNAME)
    if len(name) > limits.MAX_NAME_BYTES:
        raise NfsError(Status.NAMETOOLONG)
    try:
        return name.decode()
    except UnicodeDecodeError:
        raise NfsError(Status.INVAL) from None
