"""ONC RPC over TCP: listening."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
from collections.abc import AsyncIterator, Sequence

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.rpc import limits
from gateway.rpc.connection import Connection, IsKnownClient, ProgramFactory, ServerContext

log = logging.getLogger(__name__)

_CALL_SECONDS, _REPLY_SECONDS, _POLL_SECONDS = 8, 2, 0.02
_BACKLOG = 1024
_REMEDIES = {
    errno.EADDRINUSE: "stop whatever listens there, or change `listen` under [nfs]",
    errno.EACCES: "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
}


class RpcServer:
    """The listening sockets, and the connections that they have accepted."""

    def __init__(self, server: ServerContext, listeners: Sequence[asyncio.Server]) -> None:
        self._server = server
        self._listeners = listeners

    def reconsider(self) -> None:
        """Sort every connection again into clients and strangers, as after a reload."""
        for connection in list(self._server.connections):
            connection.reconsider()

    async def drain(self) -> None:
        """Take no more calls, and give those that have begun a while to be answered."""
        server = self._server
        server.is_draining = True
        for listener in self._listeners:
            listener.close()
        try:
            await asyncio.wait_for(server.calls.finish(), _CALL_SECONDS)
        except TimeoutError:
            log.warning("some calls have not finished; their clients will send them again")
        for _ in range(int(_REPLY_SECONDS / _POLL_SECONDS)):
            if all(connection.has_delivered for connection in server.connections):
                return
            await asyncio.sleep(_POLL_SECONDS)


@contextlib.asynccontextmanager
async def serve_rpc(
    endpoints: Sequence[Endpoint],
    program_factory: ProgramFactory,
    max_record: int,
    is_known_client: IsKnownClient = lambda host, port: False,
) -> AsyncIterator[RpcServer]:
    loop = asyncio.get_running_loop()
    listeners = list[asyncio.Server]()
    server = ServerContext(program_factory, is_known_client, max_record)
    try:
        server.tasks.start(_tick_connections(server))
        for endpoint in endpoints:
            bound = _bind(endpoint, endpoints)
            # Connections inherit these. Without them a machine that died would keep its places.
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
            bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, limits.KEEPALIVE_SECONDS)
            listeners.append(
                await loop.create_server(lambda: Connection(server), sock=bound, backlog=_BACKLOG)
            )
        yield RpcServer(server, listeners)
    finally:
        for listener in listeners:
            listener.close()
        for connection in list(server.connections):
            connection.abort()
        await server.tasks.stop()
        await server.calls.stop()


async def _tick_connections(server: ServerContext) -> None:
    """Run all connections' timeouts from one clock, so that no call has to set a timer."""
    while True:
        await asyncio.sleep(1)
        for connection in list(server.connections):
            connection.tick()


def _bind(endpoint: Endpoint, endpoints: Sequence[Endpoint]) -> socket.socket:
    """Return a listening socket.

    [::] takes IPv4 too, unless an IPv4 address is listed beside it.
    """
    host, port = endpoint.host, endpoint.port
    both = host == "::" and not any(":" not in e.host and e.port == port for e in endpoints)
    if both and not socket.has_dualstack_ipv6():
        host, both = "0.0.0.0", False
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=both)
    except OSError as error:
        code = error.errno or 0
        remedy = _REMEDIES.get(code, "set `listen` under [nfs] to an address of this machine")
        raise SetupError(f"cannot listen on {endpoint}: {os.strerror(code)}", remedy) from None
