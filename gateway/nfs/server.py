"""The NFS program, listening."""

import asyncio
import contextlib
import functools
import itertools
import time
from collections.abc import AsyncIterator

from gateway.common.tasks import Background
from gateway.config.schema import NfsConfig
from gateway.nfs import limits
from gateway.nfs.compound import run_compound
from gateway.nfs.context import ServerState
from gateway.nfs.state.clients import Client, Clients
from gateway.nfs.state.opens import Opens
from gateway.nfs.wire import numbers
from gateway.rpc.dispatch import Call, Procedure, Program
from gateway.rpc.server import serve_rpc
from gateway.rpc.xdr import Chunks
from gateway.view.namespace import Namespace


@contextlib.asynccontextmanager
async def serve_nfs(
    config: NfsConfig, namespace: Namespace, server_id: bytes
) -> AsyncIterator[None]:
    tasks, opens, connections = Background(), Opens(), itertools.count()

    def release(client: Client) -> None:
        for grant in opens.remove_all(client):
            tasks.start(grant.close())

    clients = Clients(config.lease_seconds, time.monotonic, release)
    server = ServerState(namespace, clients, opens, server_id)

    async def greet(host: str, port: int) -> Program:
        peer = await namespace.peer(host, port)
        procedures: dict[int, Procedure] = {
            numbers.NULL_PROCEDURE: _do_nothing,
            numbers.COMPOUND_PROCEDURE: functools.partial(
                run_compound, server, peer, next(connections)
            ),
        }
        return Program(numbers.PROGRAM, numbers.VERSION, procedures)

    tasks.start(_expire_leases(clients))
    try:
        async with serve_rpc(config.listen, greet, limits.MAX_MESSAGE):
            yield
    finally:
        await tasks.stop()


async def _do_nothing(call: Call) -> Chunks:
    return []


async def _expire_leases(clients: Clients) -> None:
    while True:
        await asyncio.sleep(clients.lease_seconds / 4)
        clients.remove_expired()
