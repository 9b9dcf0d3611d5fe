"""Keeping the policy service's exports as the configuration has them."""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field

from gateway.common.errors import OutageError
from gateway.common.tasks import BackgroundTasks
from gateway.config.reloading import Plan
from gateway.policy.model.values import export_fingerprint
from gateway.policy.server.connection import ServerConnection
from gateway.policy.server.export import ExportPolicy
from gateway.policy.server.service import PolicyService
from gateway.smb.probe import silent_among
from gateway.smb.transport.tree import Target

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _RunningExport:
    policy: ExportPolicy
    # All that it was made from. While that stays the same, so do its epochs and gateways' caches.
    basis: object
    tasks: BackgroundTasks = field(default_factory=BackgroundTasks)


class ExportPolicies:
    """Starts, replaces and closes the `ExportPolicy` of each export, at start and at a reload."""

    def __init__(self, service: PolicyService, rules_outage: Callable[[], str]) -> None:
        self.service = service
        self._rules_outage = rules_outage
        self._open: list[_RunningExport] = []
        self._current: dict[str, _RunningExport] = {}
        self._servers: list[tuple[object, ServerConnection]] = []

    @contextlib.asynccontextmanager
    async def preparing(self, plan: Plan) -> AsyncIterator[Callable[[], None]]:
        """Sign in wherever something is new, and yield the function that puts it into force."""
        wanted: dict[str, _RunningExport] = {}
        fresh: list[_RunningExport] = []

        def commit() -> None:
            self._current = wanted
            for export in plan.config.export:
                wanted[export.path].policy.config = export
            self.service.set_exports([one.policy for one in wanted.values()])
            for one in fresh:
                one.tasks.start(one.policy.follow(self.service.announce_change))

        try:
            for export in plan.config.export:
                target = Target.of(export, plan.credentials[export.path], "IPC$")
                one = self._current.get(export.path)
                basis = export_fingerprint(export), target, plan.id_table
                if not (one and one.basis == basis):
                    server = self._connection_to(plan, target)
                    export_policy = ExportPolicy(plan.config, export, server, self._rules_outage)
                    export_policy.claims = one.policy.claims if one else export_policy.claims
                    fresh.append(one := _RunningExport(export_policy, basis))
                    self._open.append(one)
                wanted[export.path] = one
            await _start([one.policy for one in fresh])
            yield commit
        finally:
            await self._close_unused()

    async def close(self) -> None:
        self._current = {}
        await self._close_unused()

    async def _close_unused(self) -> None:
        for one in [one for one in self._open if one not in self._current.values()]:
            await one.tasks.stop()
            self._open.remove(one)
        for basis, server in list(self._servers):
            if all(one.policy.server is not server for one in self._open):
                await server.close()
                self._servers.remove((basis, server))

    def _connection_to(self, plan: Plan, target: Target) -> ServerConnection:
        wanted = target, plan.id_table
        server = next((server for basis, server in self._servers if basis == wanted), None)
        if server is None:
            self._servers.append((wanted, server := ServerConnection(plan, target)))
        return server


async def _start(exports: Sequence[ExportPolicy]) -> None:
    silent = await silent_among(export_policy.config.share.server for export_policy in exports)
    for export_policy in exports:  # One by one, so that a wrong password is tried only once.
        try:
            if (server := export_policy.config.share.server) in silent:
                raise OutageError(f"{server} does not answer", "check that it is running")
            await export_policy.start()
        except OutageError as error:
            log.warning("%s must wait: %s", export_policy.path, error)
