"""How the whole installation is doing, and what is amiss."""

import asyncio
from collections.abc import Iterator

from gateway.admin.gateways import ConnectedGateway, GatewayRegistry
from gateway.api import admin_pb2 as pb
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.common.errors import UnavailableError
from gateway.common.metrics import counts
from gateway.common.version import version
from gateway.config.addresses import DatabaseAddress
from gateway.database.records import RuleRecords
from gateway.grpc_support.interceptor import RequestError
from gateway.policy.server.service import PolicyService

_ANSWER_SECONDS = 5
# After this long, other gateways take a gateway's addresses without asking it.
_SILENCE_SECONDS = 3


class StatusAdmin:
    """Answers GetStatus."""

    def __init__(
        self,
        policy: PolicyService,
        gateways: GatewayRegistry,
        records: RuleRecords,
        shared: DatabaseAddress | None,
    ) -> None:
        self._policy = policy
        self._gateways = gateways
        self._records = records
        self._shared = shared

    async def status(self) -> pb.GetStatusResponse:
        status = pb.GetStatusResponse(
            version=version(),
            uptime_seconds=counts.uptime,
            reload_failure=counts.reload_failure,
            database=str(self._shared or ""),
            database_outage=self._records.outage,
        )
        for path, export_policy in self._policy.exports.items():
            status.exports.add(path=path, outage=export_policy.state().outage)
        asked = asyncio.gather(*map(_ask, self._gateways.serving(None)))
        gateways, _ = await asyncio.gather(asked, self._add_cluster(status))
        status.gateways.extend(sorted(gateways, key=lambda gateway: gateway.name))
        status.problems.extend(dict.fromkeys(_problems(status)))
        return status

    async def _add_cluster(self, status: pb.GetStatusResponse) -> None:
        if not self._shared or status.database_outage:
            return
        from gateway.database.postgres.members import read_members

        try:
            members, unattended = await read_members(self._shared.url)
        except UnavailableError as error:
            status.database_outage = str(error)
            return
        for name, silence, addresses in members:
            status.cluster.add(name=name, silent_seconds=round(silence, 3), addresses=addresses)
        status.unattended_addresses.extend(unattended)


async def _ask(gateway: ConnectedGateway) -> pb.GatewayStatus:
    try:
        errand = Errand(get_status=pb.GetStatusRequest())
        status = (await gateway.ask(errand, _ANSWER_SECONDS)).get_status
    except (UnavailableError, RequestError) as error:
        status = pb.GatewayStatus(failure=str(error))
    status.name = gateway.name
    return status


def _problems(status: pb.GetStatusResponse) -> Iterator[str]:
    """Yield what is amiss. A gateway that only shares the service's trouble does not repeat it."""
    down = {export.path: export.outage for export in status.exports if export.outage}
    if status.database_outage:
        yield status.database_outage
    yield from (f"{path}: {why}" for path, why in down.items() if why != status.database_outage)
    if status.reload_failure:
        yield f"the latest reload was refused: {status.reload_failure}"
    alive = {one.name for one in status.cluster if one.silent_seconds < _SILENCE_SECONDS}
    if not status.gateways and not alive:
        yield "no gateway is running"
    for one in status.cluster:
        if one.name not in alive:  # Otherwise this is the row of its former self.
            yield f"the gateway {one.name} has been silent for {one.silent_seconds:.0f} s"
    for address in status.unattended_addresses:
        yield f"{address} has clients with open files, and no gateway"
    for gateway in status.gateways:
        whose = f"the gateway {gateway.name}"
        if gateway.failure:
            yield gateway.failure
        if gateway.draining:
            yield f"{whose} is draining"
        if gateway.in_grace:
            yield f"{whose} waits for clients to reclaim their open files"
        if gateway.database_outage and not status.database_outage:
            yield f"on {whose}, {gateway.database_outage}"
        if gateway.reload_failure not in ("", status.reload_failure):
            yield f"on {whose}, the latest reload was refused: {gateway.reload_failure}"
        for export in gateway.exports:
            if export.outage and export.path not in down:
                yield f"{export.path} on {whose}: {export.outage}"
