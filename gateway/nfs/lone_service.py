"""The one service of a gateway that stands alone."""

import contextlib
from collections.abc import AsyncIterator

from gateway.common.tasks import Background
from gateway.nfs.recovery import Recovery
from gateway.nfs.service import Service
from gateway.nfs.state.clients import Clients


class LoneService:
    def __init__(self, clients: Clients, recovery: Recovery) -> None:
        self._clients = clients
        self._service = Service("", recovery)

    async def at(self, address: str, may_take: bool) -> Service:
        return self._service

    def held(self) -> list[Service]:
        return [self._service]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        timer, clients = Background(), self._clients
        timer.start(self._service.recovery.run_grace(clients.lease_seconds, clients.holders))
        try:
            yield
        finally:
            await timer.stop()
