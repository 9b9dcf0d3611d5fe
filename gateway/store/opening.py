"""Opening the store of an export, of a home folder, or of a snapshot.

None asks anything of the server until it is used.
"""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace

from gateway.config.reloading import Plan
from gateway.config.schema import ExportConfig
from gateway.database.records import Database, FileRecord, SessionRecords
from gateway.smb.transport.tree import Target
from gateway.smb.wire.snapshots import MARK, time_of
from gateway.store.actors import Account
from gateway.store.connections import ShareConnections
from gateway.store.filehandles.format import FilehandleSigner
from gateway.store.filehandles.table import FileTable
from gateway.store.open_files.open_file import OpenFile
from gateway.store.readiness import Readiness
from gateway.store.store import Store, StoreBasis

__all__ = ["key_below", "key_of", "open_home", "open_snapshot", "open_store", "time_of"]

# The watches of 64 users share one connection, on which Samba allows 16,384 handles.
_FOLDERS_IN_A_HOME = 128


def key_of(export: ExportConfig) -> str:
    """Return the key that an export's filehandles belong to.

    The server's address is no part of it, so that they outlast a change of that.
    """
    share = export.share.name.lower() + ("*" if export.per_user else "")
    return "\\".join((export.path, share, *export.share.folder))


def key_below(store: Store, name: str) -> str:
    """Return the key of a home folder by its owner's SID, or of a snapshot by its name."""
    return f"{store.basis.key}/{name}"


@asynccontextmanager
async def open_store(
    plan: Plan,
    export: ExportConfig,
    database: Database,
    signer: FilehandleSigner,
    cluster: SessionRecords | None = None,
) -> AsyncIterator[Store]:
    target = Target.of(export, plan.credentials[export.path])
    connections = ShareConnections(target, await database.export_number(key_of(export)), cluster)
    readiness = Readiness(export, connections.for_names, lambda one_watch: store.begin(one_watch))
    basis = StoreBasis(
        key_of(export), database, signer, plan.config.cache, connections, readiness,
        connections.actors, connections.for_names, connections.for_watches,
        connections.for_large_directories, export.share.folder,
    )  # fmt: skip
    async with _open(basis) as store:
        try:
            yield store
        finally:
            await readiness.tasks.stop()
            await connections.close()  # First, so that nothing waits for a silent server.


@asynccontextmanager
async def open_home(export: Store, owner: Account, one_watch: bool) -> AsyncIterator[Store]:
    """Open the store of what a share is for one user, which has no session but theirs."""
    actors, limits = export.connections.actors.of_home(owner), export.basis.limits
    basis = replace(
        export.basis,
        key=key_below(export, owner.sid),
        limits=limits.model_copy(
            update={"max_folders": min(limits.max_folders, _FOLDERS_IN_A_HOME)}
        ),
        actors=actors,
        connector=actors.connector,
        watch_connector=actors.watch_connector,
        bulk_connectors=(),
        root_name=owner.name,
    )
    async with _open(basis) as store:
        store.reset(one_watch)
        yield store


def open_snapshot(live: Store, name: str) -> AbstractAsyncContextManager[Store]:
    folder = (MARK + name, *live.basis.folder)
    return _open(replace(live.basis, key=key_below(live, name), folder=folder, is_snapshot=True))


@asynccontextmanager
async def _open(basis: StoreBasis) -> AsyncIterator[Store]:
    open_by_record: dict[FileRecord, OpenFile] = {}

    def is_open(record: FileRecord) -> bool:
        return record in open_by_record and bool(open_by_record[record].open_handles)

    number = await basis.database.export_number(basis.key)
    table = FileTable(basis.database, basis.signer, number, is_open)
    with table.following():
        store = Store(basis, number, table, await table.root(), open_by_record)
        try:
            yield store
        finally:
            await store.close()
            await table.versions.close()
