"""One export's SMB connections. Each is made at its first use."""

from gateway.config.credentials import Credentials
from gateway.config.schema import ExportConfig
from gateway.database.records import SessionRecords
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target
from gateway.store.actors import ShareActors
from gateway.store.fencing import SessionFencing


class ShareConnections:
    """The service account's connections to a share, and the pools of its users' sessions."""

    def __init__(self, target: Target, export: int, records: SessionRecords | None) -> None:
        self.fencing = SessionFencing(target, export, records)
        self.for_names, self.for_watches, for_data = (
            TreeConnector(target, self.fencing.admit) for _ in range(3)
        )
        self.for_large_directories = (TreeConnector(target), TreeConnector(target))
        self.actors = ShareActors(self.for_names, for_data, self.fencing.admit)
        self._all = (self.for_names, self.for_watches, for_data, *self.for_large_directories)

    @property
    def target(self) -> Target:
        return self.for_names.target

    def configure(self, export: ExportConfig, credentials: Credentials, idle: float) -> None:
        target = self.fencing.target = Target.of(export, credentials)
        if target.encrypt and not self.target.encrypt:
            self.for_watches.disconnect()  # Watches that have begun would answer in the clear.
        for connector in self._all:
            connector.redirect(target)
        self.actors.configure(export, credentials, idle)

    def disconnect(self) -> None:
        """Close the service account's connections until they are needed again."""
        for connector in self._all:
            connector.disconnect()

    async def close(self) -> None:
        for connector in self._all:
            connector.close()
        await self.actors.close()
        await self.fencing.tasks.stop()
