"""ONC RPC over TCP: listening, and record marking (RFC 5531 11)."""

import asyncio
import contextlib
import errno
import os
import socket
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import cast

from gateway.common.errors import SetupError
from gateway.common.framing import FramedProtocol
from gateway.common.tasks import Background
from gateway.config.addresses import Endpoint
from gateway.rpc import xdr
from gateway.rpc.dispatch import Program, dispatch
from gateway.rpc.envelope import Ignored
from gateway.rpc.message import LAST_FRAGMENT

# Gives the program that serves a connection from this host and port.
Greeter = Callable[[str, int], Awaitable[Program]]

_MAX_CALLS_AT_ONCE = 64
_SMALL_REPLY = 16384
_REMEDIES = {
    errno.EADDRINUSE: "stop whatever listens there, or change `listen` under [nfs]",
    errno.EACCES: "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
}


class _Connection(FramedProtocol):
    def __init__(self, server: "_Server") -> None:
        super().__init__()
        self._server = server
        self._program: Program | None = None
        self._fragments = bytearray()
        self._waiting: deque[memoryview] = deque()
        self._running = 0
        self._can_write = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.transports.add(self._transport)
        if peer := transport.get_extra_info("peername"):
            self._server.calls.start(self._greet(*peer[:2]))

    def connection_lost(self, exc: Exception | None) -> None:
        # Calls that have begun run on: the client will come back for their cached replies.
        self._server.transports.discard(self._transport)
        self._waiting.clear()

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write = True
        self._advance()

    def frame_size(self, prefix: int) -> int | None:
        size = prefix & ~LAST_FRAGMENT
        if len(self._fragments) + size > self._server.max_record:
            self._transport.abort()
        return None if self._transport.is_closing() else size

    def frame_received(self, prefix: int, frame: memoryview) -> None:
        if self._fragments or not prefix & LAST_FRAGMENT:
            self._fragments += frame
            if not prefix & LAST_FRAGMENT:
                return
            frame, self._fragments = memoryview(self._fragments), bytearray()
        self._waiting.append(frame)
        self._advance()

    async def _greet(self, host: str, port: int) -> None:
        self._program = await self._server.greeter(host, port)
        self._advance()

    def _advance(self) -> None:
        """A client that floods, or does not read its replies, is no longer read from."""
        if self._transport.is_closing():
            return
        while self._program and self._waiting and self._can_write:
            if self._running >= _MAX_CALLS_AT_ONCE:
                break
            self._running += 1
            self._server.calls.start(self._answer(self._program, self._waiting.popleft()))
        if self._waiting:
            self._transport.pause_reading()
        elif not self._transport.is_reading():
            self._transport.resume_reading()

    async def _answer(self, program: Program, record: memoryview) -> None:
        try:
            reply = await dispatch(program, record)
            if not self._transport.is_closing():
                size = sum(map(len, reply))
                reply.insert(0, xdr.word(LAST_FRAGMENT | size))
                self._transport.writelines([b"".join(reply)] if size < _SMALL_REPLY else reply)
        except Ignored as ignored:
            if ignored.hang_up:
                self._transport.close()
        finally:
            self._running -= 1
            self._advance()


class _Server:
    def __init__(self, greeter: Greeter, max_record: int) -> None:
        self.greeter = greeter
        self.max_record = max_record
        self.calls = Background()
        self.transports: set[asyncio.Transport] = set()


@contextlib.asynccontextmanager
async def serve_rpc(
    endpoints: Sequence[Endpoint], greeter: Greeter, max_record: int
) -> AsyncIterator[None]:
    loop, server, listeners = asyncio.get_running_loop(), _Server(greeter, max_record), []
    try:
        for endpoint in endpoints:
            bound = _bind(endpoint, endpoints)
            listeners.append(await loop.create_server(lambda: _Connection(server), sock=bound))
        yield
    finally:
        for listener in listeners:
            listener.close()
        for transport in list(server.transports):
            transport.abort()
        await server.calls.stop()


def _bind(endpoint: Endpoint, endpoints: Sequence[Endpoint]) -> socket.socket:
    """[::] takes IPv4 too, unless an IPv4 address is listed beside it."""
    host, port = endpoint.host, endpoint.port
    both = host == "::" and not any(":" not in e.host and e.port == port for e in endpoints)
    if both and not socket.has_dualstack_ipv6():
        host, both = "0.0.0.0", False
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        code = error.errno or 0
        remedy = _REMEDIES.get(code, "set `listen` under [nfs] to an address of this machine")
        raise SetupError(f"cannot listen on {endpoint}: {os.strerror(code)}", remedy) from None
