"""The NFS clients, as administrators see them."""

import hashlib
import time

from gateway.nfs.manager.state_manager import StateManager
from gateway.nfs.state.client import Client
from gateway.nfs.state.state_table import LockState, OpenState
from gateway.view.interface.reports import ClientReport, OpenReport


class ClientReporter:
    """Lists and evicts NFS clients for the admin service. See `ClientReporting`."""

    def __init__(self, state_manager: StateManager) -> None:
        self._state_manager = state_manager

    def reports(self) -> list[ClientReport]:
        return [self._report(client) for client in self._state_manager.clients.confirmed()]

    async def evict(self, client_id: str) -> ClientReport | None:
        for client in self._state_manager.clients.confirmed():
            if _public_id(client) == client_id:
                report = self._report(client)
                self._state_manager.clients.remove(client)
                await self._state_manager.revoker.finish()
                return report
        return None

    def _report(self, client: Client) -> ClientReport:
        states = self._state_manager.states.of_client(client)
        return ClientReport(
            id=_public_id(client),
            name=client.owner,
            address=client.address,
            idle_seconds=time.monotonic() - client.renewed_at,
            asked_for_88=client.asked_for_88,
            export_uses=dict(client.export_uses),
            opens=[_open_report(state) for state in states if isinstance(state, OpenState)],
            locks=[(s.file, held) for s in states if isinstance(s, LockState) for held in s.ranges],
        )


def _open_report(state: OpenState) -> OpenReport:
    users = {who.principal for who, _ in state.authorized_opens}
    return OpenReport(state.file, users, state.access, state.deny)


def _public_id(client: Client) -> str:
    """Return a hash of the client ID, since whoever knows the real one can act for the client."""
    return hashlib.blake2b(client.id.to_bytes(8), digest_size=5).hexdigest()
