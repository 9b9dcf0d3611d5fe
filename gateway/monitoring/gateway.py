"""How a gateway is doing: for the probe, the metrics and `abegate status` alike."""

import asyncio
from collections.abc import Iterable

from prometheus_client.core import Metric

from gateway.api.admin_pb2 import ExportStatus, GatewayStatus
from gateway.common.metrics import counts
from gateway.common.version import version
from gateway.database.records import RuleRecords
from gateway.monitoring import families
from gateway.nfs.context import ServerState
from gateway.nfs.state.state_table import LockState
from gateway.policy.client.connection import PolicyClient
from gateway.view.interface.reports import has_several_users

# States counted before others get a turn.
_STATES_BEFORE_YIELDING = 5000


class MonitoredGateway:
    """The `Monitored` of `abegate serve`."""

    def __init__(self, nfs: ServerState, policy: PolicyClient, database: RuleRecords) -> None:
        self.is_draining = False
        self._nfs = nfs
        self._policy = policy
        self._database = database

    async def unready_reasons(self) -> list[str]:
        found = [self._database.outage] if self._database.outage else []
        if not self._policy.heard.is_set():
            found.append("the policy service does not answer")
        if found:
            return found
        # One export that is down is no reason to take the others away from their clients.
        exports = await self._exports()
        is_serving = any(not export.outage for export in exports)
        return [] if is_serving else [f"{export.path}: {export.outage}" for export in exports]

    async def metrics(self) -> Iterable[Metric]:
        return families.of_gateway(await self.status(), self._policy.heard.is_set())

    async def status(self) -> GatewayStatus:
        exports = await self._exports()
        instances = self._nfs.instances.owned()
        status = GatewayStatus(
            version=version(),
            uptime_seconds=counts.uptime,
            draining=self.is_draining,
            reload_failure=counts.reload_failure,
            database_outage=self._database.outage,
            exports=exports,
            addresses=sorted(instance.name for instance in instances if instance.name),
            in_grace=any(instance.grace.in_grace for instance in instances),
        )
        await self._count_state(status)
        return status

    async def _exports(self) -> list[ExportStatus]:
        exports = list(self._nfs.namespace.exports)
        outages = await asyncio.gather(*(export.outage() for export in exports))
        return [ExportStatus(path=e.path, outage=o) for e, o in zip(exports, outages, strict=True)]

    async def _count_state(self, status: GatewayStatus) -> None:
        state_manager = self._nfs.state_manager
        steps = 0
        for client in state_manager.clients.confirmed():
            states = state_manager.states.of_client(client)
            ranges = [len(state.ranges) for state in states if isinstance(state, LockState)]
            status.clients += 1
            status.clients_with_several_users += has_several_users(client.export_uses)
            status.opens += len(states) - len(ranges)
            status.locks += sum(ranges)
            if (
                steps := steps + 10 + len(states) + len(client.export_uses)
            ) > _STATES_BEFORE_YIELDING:
                steps = 0
                await asyncio.sleep(0)
