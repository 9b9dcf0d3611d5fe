"""One TCP connection to an SMB server, with many requests in flight on it."""

import asyncio
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import cast

from gateway.common.framing import FramedProtocol
from gateway.common.metrics import counts
from gateway.smb.status import (
    DisconnectedError,
    NtStatus,
    ProtocolError,
    SmbError,
    UnreachableError,
)
from gateway.smb.transport.protection import TRANSFORM_MAGIC, SessionKeys, session_of_transform
from gateway.smb.wire import header, leases
from gateway.smb.wire.header import HEADER, Command, Reply, Request

SILENCE_SECONDS = 20.0
_WANTED_CREDITS = 2048
_MAX_FRAME = 2**24 - 1
_UNSOLICITED = 2**64 - 1
_ENDED = "the server ended the session"
# A server may find these before it has looked up the key to sign with.
_MAY_BE_UNSIGNED = (NtStatus.FILE_CLOSED, NtStatus.NETWORK_NAME_DELETED, NtStatus.INVALID_PARAMETER)
_ECHO = Request(Command.ECHO, struct.pack("<H2x", 4))


@dataclass(slots=True)
class _PendingCompound:
    """A compound that waits for its replies, which need not come together or in order."""

    done: asyncio.Future[list[Reply]]
    requests: Sequence[Request]
    keys: SessionKeys
    replies: dict[int, Reply]
    sealed: bool
    on_accepted: Callable[[], None] | None
    # The first request of which the server has said, provably, that its session had expired.
    expired_at: int | None = None


class Connection(FramedProtocol):
    """Sends compounds and matches their replies, with credits, signing and encryption.

    It can carry several sessions. Once it has failed it stays closed, and every call raises that
    failure.
    """

    def __init__(self) -> None:
        super().__init__()
        # Those that have been signed in, by their ids.
        self.sessions: dict[int, SessionKeys] = {}
        self._loop = asyncio.get_running_loop()
        # Differs for every connection, in every process.
        self.closed: asyncio.Future[None] = self._loop.create_future()
        self._failure: SmbError | None = None
        self._pending: dict[int, tuple[_PendingCompound, int]] = {}
        self._lease_breaks: dict[bytes, asyncio.Future[int]] = {}
        self._next_id = 0
        self._credits = 1
        self._credits_changed = asyncio.Event()
        self._credit_queue = asyncio.Lock()
        self._last_heard = self._loop.time()

    @property
    def is_open(self) -> bool:
        return self._failure is None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._keep_alive_task = asyncio.create_task(self._keep_alive())

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(DisconnectedError("the server closed the connection"))

    def close(self, failure: SmbError | None = None) -> None:
        if self._failure:
            return
        self._failure = failure or DisconnectedError("the connection was closed")
        self.closed.set_result(None)
        self._keep_alive_task.cancel()
        self._transport.abort()
        self._credits_changed.set()
        for chain, _ in self._pending.values():
            if not chain.done.done():
                chain.done.set_exception(self._fresh_failure())
        self._pending.clear()

    async def call(
        self,
        keys: SessionKeys,
        chain: Sequence[Request],
        tree_id: int = 0,
        on_accepted: Callable[[], None] | None = None,
    ) -> list[Reply]:
        """Send related requests as one compound, and wait for all their replies.

        `on_accepted` is called if the server says that a reply will come later.
        """
        needed = sum([request.credits for request in chain])
        if self._credits < needed or self._credit_queue.locked():
            await self._wait_for_credits(needed)
        if self._failure:
            raise self._fresh_failure()
        if (command := chain[0].command) is Command.CHANGE_NOTIFY:  # It may wait for ever.
            return await self._send(keys, chain, tree_id, on_accepted)
        began = perf_counter()
        try:
            replies = await self._send(keys, chain, tree_id, on_accepted)
        except SmbError:
            counts.smb_failures += 1
            raise
        counts.smb[command].add(perf_counter() - began)
        return replies

    def lease_break(self, key: bytes) -> asyncio.Future[int]:
        """Return a future of the state that a lease is broken to (MS-SMB2 2.2.23.2).

        A break is not signed, so anybody on the way could have sent it.
        """
        broken = self._lease_breaks[key] = self._loop.create_future()
        broken.add_done_callback(lambda _: self._lease_breaks.pop(key))
        return broken

    def _fresh_failure(self) -> SmbError:
        # One exception object raised many times would grow a traceback without end.
        assert self._failure
        return type(self._failure)(*self._failure.args)

    async def _wait_for_credits(self, needed: int) -> None:
        async with self._credit_queue:  # First come, first served, or large requests starve.
            while self._credits < needed and not self._failure:
                if not self._pending:
                    self.close(ProtocolError("the server grants too few credits"))
                    return
                self._credits_changed.clear()
                await self._credits_changed.wait()

    def _send(
        self,
        keys: SessionKeys,
        chain: Sequence[Request],
        tree_id: int,
        on_accepted: Callable[[], None] | None,
    ) -> asyncio.Future[list[Reply]]:
        signer = None if keys.encrypting else keys.signer
        waiting = _PendingCompound(
            self._loop.create_future(), chain, keys, {}, keys.encrypting, on_accepted
        )
        flags = header.SIGNED if signer else 0
        last = len(chain) - 1
        total = 0
        extra_credits = 256 if self._credits < _WANTED_CREDITS else 0
        parts: list[bytes | bytearray | memoryview] = []
        for index, request in enumerate(chain):
            charge, message_id, data = request.credits, self._next_id, request.data
            self._next_id += charge
            self._credits -= charge
            self._pending[message_id] = waiting, index
            size = HEADER.size + len(request.body) + len(data)
            following = 0
            message = bytearray(HEADER.size) + request.body
            if index != last:
                following = size + -size % 8
                message += data
                message += bytes(following - size)
                data = b""
            HEADER.pack_into(
                message, 0, header.MAGIC, HEADER.size, charge, 0, request.command,
                charge + extra_credits, flags, following, message_id, 0, tree_id, keys.id,
                b"",
            )  # fmt: skip
            if signer:
                signer.sign(message, message_id, data)
            parts.append(message)
            flags = flags | header.RELATED
            total = total + (following or size)
            extra_credits = 0
        if keys.signer is None:
            keys.last_sent = b"".join(parts)
        if keys.encrypting and keys.sealer:
            data = keys.sealer.seal(b"".join((*parts, data)))
            parts = []
            total = len(data)
        head = b"".join((total.to_bytes(4), *parts))
        self._transport.writelines((head, data) if data else (head,))
        return waiting.done

    def frame_size(self, prefix: int) -> int | None:
        if not HEADER.size <= prefix <= _MAX_FRAME:
            self.close(ProtocolError("the server does not speak SMB 2 or 3"))
        return None if self._failure else prefix

    def frame_received(self, prefix: int, frame: memoryview) -> None:
        try:
            sealed_by = None
            if frame[:4] == TRANSFORM_MAGIC:
                sealed_by = self.sessions.get(session_of_transform(frame))
                if not (sealed_by and sealed_by.sealer):
                    raise ProtocolError("an encrypted reply came before any key")
                frame = memoryview(sealed_by.sealer.unseal(frame))
            offset = 0
            while offset < len(frame):
                offset += self._take_reply(frame, offset, sealed_by)
        except SmbError as error:
            self.close(error)
        self._credits_changed.set()

    def _take_reply(self, frame: memoryview, offset: int, sealed_by: SessionKeys | None) -> int:
        """Verify one reply in a frame, and hand it to its compound. Returns its size."""
        magic, _, _, status, command, granted, flags, size, message_id, _, tree, session, _ = (
            header.unpack(HEADER, frame, offset)
        )
        message = frame[offset : offset + size] if size else frame[offset:]
        if magic != header.MAGIC or not HEADER.size <= (size or len(message)) <= len(message):
            raise ProtocolError("the server does not speak SMB 2 or 3")
        if message_id == _UNSOLICITED:
            if command == Command.OPLOCK_BREAK and (notice := leases.parse_break(message)):
                key, state = notice
                if (broken := self._lease_breaks.get(key)) and not broken.done():
                    broken.set_result(state)
            return len(message)
        chain, index = self._pending.get(message_id, (None, 0))
        if not (chain and chain.requests[index].command == command and flags & header.FROM_SERVER):
            raise ProtocolError("a reply answers no request")
        self._credits += granted
        if status and status == NtStatus.PENDING:  # MS-SMB2 3.2.5.1.3: it is not signed.
            if chain.on_accepted:
                chain.on_accepted()
            return len(message)
        keys = chain.keys
        if keys.is_ended:
            del self._pending[message_id]
            if not chain.done.done():
                chain.done.set_exception(DisconnectedError("the session has ended"))
            return len(message)
        # Another session's key proves nothing of this one's reply.
        was_sealed = sealed_by is keys
        is_proven = True
        if chain.expired_at is not None and index > chain.expired_at:
            # The rest of such a compound fails with any status, and unsigned, so none is passed on.
            if not status:
                raise DisconnectedError(_ENDED)
            status = NtStatus.NETWORK_SESSION_EXPIRED
        elif keys.signer:
            if status and _ends_session(status, was_sealed or bool(flags & header.SIGNED)):
                raise DisconnectedError(_ENDED)
            if not was_sealed:
                if chain.sealed:
                    raise ProtocolError("a reply that should be encrypted is not")
                try:
                    keys.signer.verify(message, message_id)
                except ProtocolError:
                    if status not in _MAY_BE_UNSIGNED:
                        raise
                    is_proven = False
            if status and status == NtStatus.NETWORK_SESSION_EXPIRED:
                chain.expired_at = index
        if is_proven:  # Anybody could send what is not signed.
            self._last_heard = self._loop.time()
        del self._pending[message_id]
        replies = chain.replies
        kept = message if is_proven else message[: HEADER.size]
        replies[index] = Reply(status, tree, session, kept, is_proven)
        if len(replies) == len(chain.requests) and not chain.done.done():
            chain.done.set_result([replies[index] for index in range(len(replies))])
        return len(message)

    async def _keep_alive(self) -> None:
        """Send SMB2 ECHO when the server is silent, and close the connection if it stays so."""
        while True:
            await asyncio.sleep(SILENCE_SECONDS / 4)
            silence = self._loop.time() - self._last_heard
            if silence > SILENCE_SECONDS:
                self.close(UnreachableError(f"no answer for {SILENCE_SECONDS:g} seconds"))
            elif silence > SILENCE_SECONDS / 4 and self._credits:
                live = (keys for keys in self.sessions.values() if not keys.is_ended)
                if keys := next(live, None):
                    self._send(keys, [_ECHO], 0, None).cancel()


def _ends_session(status: int, is_protected: bool) -> bool:
    """Return whether a status must close the connection.

    An expiry makes us send a request again, so a forged one would have it carried out twice.
    """
    is_unproven_expiry = status == NtStatus.NETWORK_SESSION_EXPIRED and not is_protected
    return is_unproven_expiry or status == NtStatus.USER_SESSION_DELETED
