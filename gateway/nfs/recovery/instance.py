"""What clients take for one server: it has its own owner, client records and grace period."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Protocol

from gateway.common.tasks import Background
from gateway.nfs.recovery.cluster_state import Reservations
from gateway.nfs.recovery.grace import Recovery


@dataclass(slots=True, eq=False)
class Service:
    # Its address. Empty on a gateway that shares no database, whose addresses are all one.
    name: str
    recovery: Recovery
    reservations: Reservations = field(default_factory=Reservations)


class Services(Protocol):
    async def at(self, address: str, may_take: bool) -> Service:
        """For a client that has connected to this address."""

    def held(self) -> list[Service]: ...

    def running(self) -> contextlib.AbstractAsyncContextManager[None]: ...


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
