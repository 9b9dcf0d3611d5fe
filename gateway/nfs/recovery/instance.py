"""Server instances: what clients take for one NFS server."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Protocol

from gateway.common.tasks import BackgroundTasks
from gateway.nfs.recovery.cluster_state import ClusterState
from gateway.nfs.recovery.grace import GracePeriod


@dataclass(slots=True, eq=False)
class ServerInstance:
    """One server owner (RFC 8881 2.5), with its own client records and grace period."""

    # Its address. Empty on a gateway that shares no database, whose addresses are all one.
    name: str
    grace: GracePeriod
    cluster_state: ClusterState = field(default_factory=ClusterState)


class ServerInstances(Protocol):
    """The instances that this gateway runs: one, or with `Failover` one for each address."""

    async def at(self, address: str, may_take: bool) -> ServerInstance:
        """Return the instance at the address that a client has connected to.

        With `may_take`, it is taken over from another gateway if need be.
        """

    def owned(self) -> list[ServerInstance]:
        """Return the instances that run here now."""

    def running(self) -> contextlib.AbstractAsyncContextManager[None]:
        """Run the instances' timers for the length of a block."""


class StandaloneInstance:
    """The `ServerInstances` of a gateway that shares no database: one for all its addresses."""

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
