"""How a gateway is doing."""

import asyncio

from gateway.database.records import RuleRecords
from gateway.nfs.context import ServerState
from gateway.policy.client import PolicyClient


class WatchedGateway:
    def __init__(self, nfs: ServerState, policy: PolicyClient, database: RuleRecords) -> None:
        self._nfs = nfs
        self._policy = policy
        self._database = database

    async def obstacles(self) -> list[str]:
        found = [self._database.outage] if self._database.outage else []
        if not self._policy.heard.is_set():
            found.append("the policy service does not answer")
        if found:
            return found
        # One export that is down is no reason to take the others away from their clients.
        exports = self._nfs.namespace.exports
        outages = await asyncio.gather(*(export.outage() for export in exports))
        if all(outages):
            return [f"{e.path}: {outage}" for e, outage in zip(exports, outages, strict=True)]
        return []
