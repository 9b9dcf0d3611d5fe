"""SMB2 TREE_CONNECT: a signed-in connection to one share."""

import asyncio
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

from gateway.common.text import escape_controls
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.config.schema import ExportConfig
from gateway.smb.status import (
    DisconnectedError,
    NtStatus,
    ProtocolError,
    SmbError,
    StatusError,
    UnreachableError,
)
from gateway.smb.transport import negotiation
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.protection import SessionKeys
from gateway.smb.transport.session import Session
from gateway.smb.transport.session_setup import InitialToken, prepare, sign_in
from gateway.smb.wire import referrals
from gateway.smb.wire.header import HEADER, Command, Reply, Request, encode_name

CONNECT_SECONDS = 10
_REQUEST = struct.Struct("<H2xHH")
_REPLY = struct.Struct("<2xBxI4xI")
_DISCONNECT = Request(Command.TREE_DISCONNECT, struct.pack("<H2x", 4))
_PIPES = "IPC$"
_DISK = 1
_ABE = 0x800
_ENCRYPT_DATA = 0x8000


class NoEncryptionError(SmbError):
    """Encryption is required, and the server offers none."""


class DfsRedirectError(SmbError):
    """The share is only a DFS name for another, whose address is the message."""


@dataclass(frozen=True, slots=True)
class Target:
    """A share, and how to sign in to it."""

    server: Endpoint
    share: str
    credentials: Credentials
    encrypt: bool = False
    # The local address to connect from, by which Samba can tell the gateway from other clients.
    source: str = ""

    @classmethod
    def of(cls, export: ExportConfig, credentials: Credentials, share: str = "") -> "Target":
        """Return the target for an export's share, or for another one on its server."""
        share = share or export.share.name
        return cls(export.share.server, share, credentials, export.encrypt, export.source_address)

    @classmethod
    def of_users(cls, export: ExportConfig, credentials: Credentials) -> "Target":
        """Return the target for the sessions of an export's users."""
        return replace(cls.of(export, credentials), source=export.user_source_address)


@dataclass(frozen=True, slots=True)
class Tree:
    """A tree connect (MS-SMB2 2.2.9), through which requests on a share's files are sent."""

    connection: Connection
    session: Session
    negotiated: negotiation.Negotiated
    server: Endpoint
    tree_id: int
    is_disk: bool
    has_abe: bool
    # What the share lets the account do; a read-only share shows here.
    maximal_access: int

    @property
    def is_open(self) -> bool:
        return self.session.is_open

    async def call(
        self, *chain: Request, on_accepted: Callable[[], None] | None = None
    ) -> list[Reply]:
        replies = await self.session.call(chain, self.tree_id, on_accepted)
        if replies[0].status and replies[0].status == NtStatus.NETWORK_NAME_DELETED:
            failure = DisconnectedError("the server disconnected the share")
            self.session.end(failure)
            raise failure
        return replies

    async def sibling(self, share: str) -> "Tree":
        """Connect to another share in the same session."""
        return await _connect_share(self.session, self.negotiated, self.server, share)

    async def referral(self, share: str, path: str) -> str:
        """Return the address that a DFS link leads to. Empty if the server will not say."""
        return await _referral(self.session, self.negotiated, self.server, f"{share}\\{path}")

    async def disconnect(self) -> None:
        """Send SMB2 TREE_DISCONNECT."""
        await self.call(_DISCONNECT)


async def connect(target: Target, replaces: int = 0) -> Tree:
    """Connect, negotiate, sign in and connect to the share.

    The server first ends the session that this one `replaces` (MS-SMB2 3.3.5.5.3).
    """
    initial = await prepare(target.credentials, target.server.host)
    async with connecting(target) as connection:
        return await _establish(connection, target, initial, replaces)


@asynccontextmanager
async def connecting(target: Target) -> AsyncIterator[Connection]:
    """Yield a new TCP connection, which is closed if the block fails or takes too long."""
    loop, server = asyncio.get_running_loop(), target.server
    source = (target.source, 0) if target.source else None
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            _, connection = await loop.create_connection(
                Connection, server.host, server.port, local_addr=source
            )
            try:
                yield connection
            except BaseException:
                connection.close()
                raise
    except TimeoutError:
        raise UnreachableError(f"no answer for {CONNECT_SECONDS} seconds") from None
    except (OSError, UnicodeError) as error:
        raise UnreachableError(getattr(error, "strerror", None) or str(error)) from error


async def _establish(
    connection: Connection, target: Target, initial: InitialToken, replaces: int
) -> Tree:
    negotiated = await negotiation.negotiate(connection)
    keys, demanded = await sign_in(connection, negotiated, initial, replaces)
    if demanded or target.encrypt:
        start_encrypting(keys)
    host = target.server.host
    again = partial(prepare, target.credentials, host)
    session = Session(connection, keys, again, initial.context.ticket, f"with {host}")
    return await connect_share(session, negotiated, target.server, target.share)


async def connect_share(
    session: Session, negotiated: negotiation.Negotiated, server: Endpoint, share: str
) -> Tree:
    """Connect to a share, and make sure that nobody has altered the negotiation."""
    tree = await _connect_share(session, negotiated, server, share)
    await negotiation.validate(session.connection, session.keys, tree.tree_id, negotiated)
    return tree


async def _connect_share(
    session: Session, negotiated: negotiation.Negotiated, server: Endpoint, share: str
) -> Tree:
    connection = session.connection
    path = encode_name(f"\\\\{server.host}\\{share}")
    body = _REQUEST.pack(9, HEADER.size + _REQUEST.size, len(path)) + path
    (reply,) = await session.call([Request(Command.TREE_CONNECT, body)], 0)
    is_missing = reply.status == NtStatus.BAD_NETWORK_NAME and share != _PIPES
    if is_missing and (target := await _referral(session, negotiated, server, share)):
        raise DfsRedirectError(target)
    kind, flags, maximal_access = reply.check().fields(_REPLY)
    if flags & _ENCRYPT_DATA:
        start_encrypting(session.keys)
    return Tree(
        connection, session, negotiated, server, reply.tree_id,
        is_disk=kind == _DISK, has_abe=bool(flags & _ABE), maximal_access=maximal_access,
    )  # fmt: skip


async def _referral(
    session: Session, negotiated: negotiation.Negotiated, server: Endpoint, path: str
) -> str:
    asked = target = f"\\{server.host}\\{path}"
    with suppress(StatusError, ProtocolError):
        pipes = await _connect_share(session, negotiated, server, _PIPES)
        (reply,) = await pipes.call(referrals.request(asked))
        await pipes.disconnect()
        target = referrals.first_target(reply)
    if target.casefold() in ("", asked.casefold()):  # A DFS root refers to itself.
        return ""
    return escape_controls("smb://" + target.lstrip("\\").replace("\\", "/"))


def start_encrypting(keys: SessionKeys) -> None:
    """Encrypt a session's requests from the next one on."""
    if keys.sealer is None:
        raise NoEncryptionError("the server offers no encryption")
    keys.encrypting = True
