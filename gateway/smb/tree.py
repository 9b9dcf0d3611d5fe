"""A signed-in connection to one share."""

import asyncio
import struct
from collections.abc import Callable
from dataclasses import dataclass

from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb import negotiation
from gateway.smb.connection import Connection
from gateway.smb.header import HEADER, Command, Reply, Request, encode_name
from gateway.smb.signin import sign_in
from gateway.smb.status import DisconnectedError, SmbError, Status

_CONNECT_SECONDS = 10
_REQUEST = struct.Struct("<H2xHH")
_REPLY = struct.Struct("<2xBxI4xI")
_DISCONNECT = Request(Command.TREE_DISCONNECT, struct.pack("<H2x", 4))
_DISK = 1
_ABE = 0x800
_ENCRYPT_DATA = 0x8000


class NoEncryptionError(SmbError):
    """Encryption is required, and the server offers none."""


@dataclass(frozen=True, slots=True)
class Target:
    server: Endpoint
    share: str
    credentials: Credentials
    encrypt: bool = False


@dataclass(frozen=True, slots=True)
class Tree:
    connection: Connection
    agreement: negotiation.Agreement
    server: Endpoint
    tree_id: int
    is_disk: bool
    has_abe: bool
    # What the share lets the service account do; a read-only share shows here.
    maximal_access: int

    async def call(
        self, *chain: Request, on_accepted: Callable[[], None] | None = None
    ) -> list[Reply]:
        replies = await self.connection.call(chain, self.tree_id, on_accepted)
        if replies[0].status and replies[0].status == Status.NETWORK_NAME_DELETED:
            failure = DisconnectedError("the server disconnected the share")
            self.connection.close(failure)
            raise failure
        return replies

    async def sibling(self, share: str) -> "Tree":
        """Connect to another share in the same session."""
        return await _connect_share(self.connection, self.agreement, self.server, share)

    async def disconnect(self) -> None:
        await self.call(_DISCONNECT)


async def connect(target: Target) -> Tree:
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            _, connection = await loop.create_connection(
                Connection, target.server.host, target.server.port
            )
            try:
                return await _establish(connection, target)
            except BaseException:
                connection.close()
                raise
    except TimeoutError:
        raise DisconnectedError(f"no answer for {_CONNECT_SECONDS} seconds") from None
    except (OSError, UnicodeError) as error:
        raise DisconnectedError(getattr(error, "strerror", None) or str(error)) from error


async def _establish(connection: Connection, target: Target) -> Tree:
    agreement = await negotiation.negotiate(connection)
    demanded = await sign_in(connection, agreement, target.server.host, target.credentials)
    if demanded or target.encrypt:
        _start_encrypting(connection)
    tree = await _connect_share(connection, agreement, target.server, target.share)
    await negotiation.validate(connection, tree.tree_id, agreement)
    return tree


async def _connect_share(
    connection: Connection, agreement: negotiation.Agreement, server: Endpoint, share: str
) -> Tree:
    path = encode_name(f"\\\\{server.host}\\{share}")
    body = _REQUEST.pack(9, HEADER.size + _REQUEST.size, len(path)) + path
    (reply,) = await connection.call([Request(Command.TREE_CONNECT, body)])
    kind, flags, maximal_access = reply.check().fields(_REPLY)
    if flags & _ENCRYPT_DATA:
        _start_encrypting(connection)
    return Tree(
        connection, agreement, server, reply.tree_id,
        is_disk=kind == _DISK, has_abe=bool(flags & _ABE), maximal_access=maximal_access,
    )  # fmt: skip


def _start_encrypting(connection: Connection) -> None:
    if connection.sealer is None:
        raise NoEncryptionError("the server offers no encryption")
    connection.encrypting = True
