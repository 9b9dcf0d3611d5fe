"""A plain blocking NFSv4.2 session, for machines whose kernel has no NFS client."""

import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gateway.nfs import limits
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, data, files, numbers, opens, sessions
from gateway.nfs.wire.numbers import Op, Status
from gateway.rpc import message, xdr
from gateway.rpc.xdr import Reader

_TIMEOUT_SECONDS = 60
_CHANNEL = sessions.ChannelAttrs(0, limits.MAX_MESSAGE, limits.MAX_MESSAGE, 8192, 64, 8, [])


class User(NamedTuple):
    uid: int
    gids: Sequence[int] = ()


ROOT = User(0)


class Step(NamedTuple):
    """One operation of a COMPOUND."""

    op: int
    arguments: object = basics.Void()


@dataclass
class Page:
    """The result of one READDIR."""

    entries: list[files.DirectoryEntry]
    at_end: bool


class NfsSession:
    """A client ID and a session, on one connection."""

    results: Mapping[int, type] = {
        Op.CLOSE: basics.StateId,
        Op.CREATE_SESSION: sessions.CreateSessionResult,
        Op.EXCHANGE_ID: sessions.ExchangeIdResult,
        Op.GETATTR: basics.Fattr,
        Op.GETFH: files.Handle,
        Op.OPEN: opens.OpenResult,
        Op.READ: data.ReadResult,
        Op.SEQUENCE: sessions.SequenceResult,
    }

    def __init__(self, connection: socket.socket, minor_version: int = 2) -> None:
        connection.settimeout(_TIMEOUT_SECONDS)
        self.connection = connection
        self.minor_version = minor_version
        self.client_id = self.sequence = self._xid = 0
        self.session_id = b""
        self._input = connection.makefile("rb")

    def establish(
        self,
        owner: bytes = b"",
        verifier: bytes = bytes(8),
        user: User = ROOT,
        protection: sessions.Protection | None = None,
    ) -> None:
        owner = owner or os.urandom(12).hex().encode()
        hello = sessions.ExchangeIdArgs(
            verifier, owner, 0, protection or sessions.NoProtection(), []
        )
        (client,) = self.compound(user, Step(Op.EXCHANGE_ID, hello))
        wanted = sessions.CreateSessionArgs(
            client.client_id, client.sequence, 0, _CHANNEL, _CHANNEL, sessions.CallbackParms(0, [])
        )
        (session,) = self.compound(user, Step(Op.CREATE_SESSION, wanted))
        self.client_id = client.client_id
        self.session_id = session.session_id
        self.sequence = 0

    def finish_reclaim(self) -> None:
        self.call(ROOT, Step(Op.RECLAIM_COMPLETE, sessions.ReclaimCompleteArgs(False)))

    def close(self) -> None:
        self._input.close()
        self.connection.close()

    def call(self, user: User, *steps: Step) -> list[Any]:
        """Send a COMPOUND, and return each step's result.

        Raises NfsError for the first that fails.
        """
        self.sequence += 1
        sequence = sessions.SequenceArgs(self.session_id, self.sequence, 0, 0, False)
        return self.compound(user, Step(Op.SEQUENCE, sequence), *steps)[1:]

    def compound(self, user: User, *steps: Step) -> list[Any]:
        body = xdr.encode(basics.CompoundStart(b"", self.minor_version, len(steps)))
        body += b"".join(xdr.word(step.op) + xdr.encode(step.arguments) for step in steps)
        reader = self.exchange(user, body)
        status, _, count = reader.word(), reader.opaque(), reader.word()
        results = []
        for _ in range(count):
            op, op_status = reader.word(), reader.word()
            results.append(None if op_status else self._result(op, reader))
        if status:
            raise NfsError(Status(status), reader)
        return results

    def exchange(self, user: User, arguments: bytes) -> Reader:
        self._xid += 1
        gid, *gids = user.gids or [user.uid]
        credential = xdr.encode(message.AuthSys(0, b"demo", user.uid, gid, gids))
        header = message.CallHeader(
            numbers.PROGRAM, numbers.VERSION, numbers.COMPOUND_PROCEDURE,
            message.OpaqueAuth(message.AUTH_SYS, credential),
            message.OpaqueAuth(message.AUTH_NONE, b""),
        )  # fmt: skip
        start = message.CallStart(self._xid, message.CALL, message.RPC_VERSION)
        self.send(xdr.encode(start) + xdr.encode(header) + arguments)
        reader = self.receive()
        reply = reader.read(message.AcceptedReply)
        if reply.xid != self._xid or reply.outcome != message.AcceptStat.SUCCESS:
            raise ConnectionError(f"the call was not accepted: {reply}")
        return reader

    def send(self, record: bytes) -> None:
        self.connection.sendall(xdr.word(message.LAST_FRAGMENT | len(record)) + record)

    def receive(self) -> Reader:
        marker = self._input.read(4)
        if not marker:
            raise ConnectionResetError("the gateway closed the connection")
        return Reader(self._input.read(int.from_bytes(marker) & ~message.LAST_FRAGMENT))

    def _result(self, op: int, reader: Reader) -> Any:
        if op != Op.READDIR:
            return reader.read(self.results.get(op, basics.Void))
        xdr.codec(basics.Verifier).read(reader)
        entries = []
        while reader.boolean():
            entries.append(reader.read(files.DirectoryEntry))
        return Page(entries, reader.boolean())
