"""What clients take for one server: it has its own owner, client records and grace period."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Protocol

from gateway.common.tasks import BackgroundTasks
from gateway.nfs.recovery.cluster_state import ClusterState
from gateway.nfs.recovery.grace import GracePeriod


@dataclass(slots=True, eq=False)
class ServerInstance:
    # Its address. Empty on a gateway that shares no database, whose addresses are all one.
    name: str
    grace: GracePeriod
    cluster_state: ClusterState = field(default_factory=ClusterState)


class ServerInstances(Protocol):
    async def at(self, address: str, may_take: bool) -> ServerInstance:
        """For a client that has connected to this address."""

    def owned(self) -> list[ServerInstance]: ...

    def running(self) -> contextlib.AbstractAsyncContextManager[None]: ...


class StandaloneInstance:
    def __init__(self, grace: GracePeriod) -> None:
        self._instance = ServerInstance("", grace)

    async def at(self, address: str, may_take: bool) -> ServerInstance:
        return self._instance

    def owned(self) -> list[ServerInstance]:
        return [self._instance]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        timer = BackgroundTasks()
        timer.start(self._instance.grace.run_grace())
        try:
            yield
        finally:
            await timer.stop()
