"""Reloading: all that is new is tried first, and then put into force in one step."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path

from gateway.admin.agent.stream import Agent
from gateway.cli.exports import Exports
from gateway.config.reloading import read_again
from gateway.config.schema import Config
from gateway.nfs.server import NfsServer
from gateway.policy.client.connection import PolicyClient
from gateway.policy.server.exports import ExportPolicies

log = logging.getLogger(__name__)


@dataclass
class RunningPolicyService:
    """The `Running` of `abegate policy serve`."""

    path: Path
    config: Config
    export_policies: ExportPolicies

    @property
    def status(self) -> str:
        return f"serving policy on {self.config.policy_address}"

    async def reload(self) -> None:
        plan = await asyncio.to_thread(read_again, self.path, self.config, runs_policy=True)
        async with self.export_policies.preparing(plan) as commit:
            commit()


@dataclass
class RunningGateway:
    """The `Running` of `abegate serve`."""

    path: Path
    config: Config
    # None if the policy service runs alone.
    export_policies: ExportPolicies | None
    exports: Exports
    policy: PolicyClient
    agent: Agent
    server: NfsServer

    @property
    def status(self) -> str:
        paths = ", ".join(export.path for export in self.exports.namespace.exports)
        return f"serving {paths} on {', '.join(map(str, self.config.nfs.listen))}"

    async def reload(self) -> None:
        plan = await asyncio.to_thread(
            read_again, self.path, self.config, bool(self.export_policies)
        )
        parts = [part.preparing(plan) for part in (self.export_policies, self.exports) if part]
        async with contextlib.AsyncExitStack() as stack:
            commits = [await stack.enter_async_context(part) for part in parts]
            for commit in commits:
                commit()
            self.server.reconsider_peers()
            await self.agent.say_hello()
        if self.export_policies:
            await self.policy.await_agreement()
        if mismatch := self.policy.mismatch:
            log.warning("%s; that export waits until the service is reloaded too", mismatch)
