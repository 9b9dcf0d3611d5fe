"""Opening the database for a gateway or a policy service."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from gateway.common.errors import OutageError
from gateway.common.tasks import BackgroundTasks
from gateway.config.addresses import DatabaseAddress
from gateway.database import backend_marker
from gateway.database.postgres.listener import ChangeListener
from gateway.database.postgres.migrations import migrate
from gateway.database.postgres.pool import Pool, transaction
from gateway.database.postgres.single_connection import (
    START_SECONDS,
    server_id_in,
    single_connection,
)
from gateway.database.postgres.state import PostgresDatabase

_CONNECTIONS = 4


@contextlib.asynccontextmanager
async def open_postgres(
    address: DatabaseAddress, state_dir: Path
) -> AsyncIterator[PostgresDatabase]:
    async with single_connection(address) as connection, transaction(connection):
        backend_marker.require_on_postgres(
            state_dir, address, await server_id_in(connection, address)
        )
        await migrate(connection, str(address))
    pool = Pool(address.url, _CONNECTIONS)
    changes = ChangeListener(address.url)
    listener = BackgroundTasks()
    try:
        listener.start(changes.keep_listening())
        try:
            await asyncio.wait_for(changes.is_heard.wait(), START_SECONDS)
        except TimeoutError:
            raise OutageError(f"{address}: {changes.outage}", "see its log") from None
        database = PostgresDatabase(pool, changes)
        backend_marker.mark_on_postgres(state_dir, address, (await database.secrets()).server_id)
        yield database
    finally:
        await listener.stop()
        pool.close()
