"""The PostgreSQL schema. A released step never changes: a new format is a new step."""

from importlib.resources import files

import asyncpg

from gateway.common.errors import SetupError

STEPS = (("state.sql", "cluster.sql"), ("versions.sql",), ("user_sessions.sql",), ("modes.sql",))

# "abegate" in ASCII.
_LOCK = 0x61626567617465
_HAS_FORMAT = """
    SELECT count(*) FROM pg_tables
    WHERE tablename = 'format' AND schemaname = ANY(current_schemas(false))"""


async def format_of(connection: asyncpg.Connection, name: str) -> int:
    """Return the database's format, or 0 if it is empty. Refuses one newer than this release."""
    # Not by to_regclass, whose cache can miss a table that was made while this waited for a lock.
    if not await connection.fetchval(_HAS_FORMAT):
        return 0
    version: int = await connection.fetchval("SELECT version FROM format")
    if version > len(STEPS):
        raise SetupError(
            f"{name} has format {version}, and this release knows only up to {len(STEPS)}",
            "run the newer abegate that wrote it",
        )
    return version


async def migrate(connection: asyncpg.Connection, name: str) -> None:
    """Bring the schema up to date. Call it in a transaction, as gateways may start together."""
    await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
    if not (version := await format_of(connection, name)):
        await connection.execute("CREATE TABLE format AS SELECT 0 AS version")
    for number, step in enumerate(STEPS[version:], start=version + 1):
        for script in step:
            await connection.execute(files(__package__).joinpath(script).read_text())
        await connection.execute("UPDATE format SET version = $1", number)
