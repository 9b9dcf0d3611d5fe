"""The one service of a gateway that stands alone."""

import contextlib
from collections.abc import AsyncIterator

from gateway.common.tasks import Background
from gateway.nfs.recovery import Recovery
from gateway.nfs.service import Service


class LoneService:
    def __init__(self, recovery: Recovery) -> None:
        self._service = Service("", recovery)

    async def at(self, address: str, may_take: bool) -> Service:
        return self._service

    def held(self) -> list[Service]:
        return [self._service]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        timer = Background()
        timer.start(self._service.recovery.run_grace())
        try:
            yield
        finally:
            await timer.stop()
