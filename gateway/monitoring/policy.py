"""How a policy service that runs by itself is doing."""

from collections.abc import Iterable

from prometheus_client.core import Metric

from gateway.database.records import RuleRecords
from gateway.monitoring import families
from gateway.policy.server.service import PolicyService


class MonitoredPolicyService:
    """The `Monitored` of `abegate policy serve`."""

    def __init__(self, policy: PolicyService, database: RuleRecords) -> None:
        self.is_draining = False
        self._policy = policy
        self._database = database

    async def unready_reasons(self) -> list[str]:
        if self._database.outage:
            return [self._database.outage]
        outages = self._outages()
        return [f"{path}: {why}" for path, why in outages.items()] if all(outages.values()) else []

    async def metrics(self) -> Iterable[Metric]:
        return families.of_dependencies(self._database.outage, self._outages())

    def _outages(self) -> dict[str, str]:
        return {
            path: export_policy.state().outage
            for path, export_policy in self._policy.exports.items()
        }
