"""Reaching the database for the first time, when a failure is the administrator's to put right."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import asyncpg

from gateway.common.errors import OutageError, SetupError, UnavailableError
from gateway.common.tasks import Background
from gateway.config.addresses import DatabaseAddress
from gateway.database.postgres.changes import Changes
from gateway.database.postgres.migrations import migrate
from gateway.database.postgres.pool import Pool
from gateway.database.postgres.state import PostgresDatabase

_CONNECTIONS = 4
_START_SECONDS = 10
_OLDEST_SERVER = 14
_REMEDIES = (
    (
        asyncpg.InvalidAuthorizationSpecificationError,
        "correct the user and password, or pg_hba.conf",
    ),
    (asyncpg.InvalidCatalogNameError, "make it with createdb, owned by this user"),
    (asyncpg.InsufficientPrivilegeError, "make this user the database's owner"),
    (asyncpg.DuplicateTableError, "give abegate a database of its own"),
    (asyncpg.ClientConfigurationError, "correct `database`"),
)


@contextlib.asynccontextmanager
async def open_postgres(address: DatabaseAddress) -> AsyncIterator[PostgresDatabase]:
    pool, changes, listener = Pool(address.url, _CONNECTIONS), Changes(address.url), Background()
    try:
        await _prepare(pool, address)
        listener.start(changes.keep_listening())
        try:
            await asyncio.wait_for(changes.is_heard.wait(), _START_SECONDS)
        except TimeoutError:
            raise OutageError(f"{address}: {changes.outage}", "see its log") from None
        yield PostgresDatabase(pool, changes)
    finally:
        await listener.stop()
        pool.close()


async def _prepare(pool: Pool, address: DatabaseAddress) -> None:
    try:
        async with pool.connection(_START_SECONDS) as connection:
            if (version := connection.get_server_version().major) < _OLDEST_SERVER:
                raise SetupError(
                    f"{address} is PostgreSQL {version}", f"use {_OLDEST_SERVER} or later"
                )
            await migrate(connection, str(address))
    except UnavailableError as error:
        cause = f"cannot use {address}: {error.__cause__ or 'it does not answer'}"
        for kind, remedy in _REMEDIES:
            if isinstance(error.__cause__, kind):
                raise SetupError(cause, remedy) from None
        raise OutageError(cause, "check `database`, and that PostgreSQL is running") from None
