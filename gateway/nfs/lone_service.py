"""The one service of a gateway that stands alone."""

import contextlib
from collections.abc import AsyncIterator

from gateway.common.tasks import Background
from gateway.nfs.recovery import Recovery
from gateway.nfs.service import Service


class LoneService:
    def __init__(self, lease_seconds: int, recovery: Recovery) -> None:
        self._lease_seconds = lease_seconds
        self._service = Service("", recovery)

    async def at(self, address: str, may_take: bool) -> Service:
        return self._service

    def held(self) -> list[Service]:
        return [self._service]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        timer = Background()
        timer.start(self._service.recovery.run_grace(self._lease_seconds))
        try:
            yield
        finally:
            await timer.stop()
