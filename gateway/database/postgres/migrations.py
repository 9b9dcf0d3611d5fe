"""The PostgreSQL schema. A released step never changes: a new format is a new step."""

from importlib.resources import files

import asyncpg

from gateway.common.errors import SetupError

STEPS = (("state.sql", "cluster.sql"),)

# "abegate" in ASCII.
_LOCK = 0x61626567617465


async def migrate(connection: asyncpg.Connection, name: str) -> None:
    """Refuses a format that is newer than this release. Gateways may start at the same moment."""
    async with connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        if not await connection.fetchval("SELECT to_regclass('format')"):
            await connection.execute("CREATE TABLE format AS SELECT 0 AS version")
        version = await connection.fetchval("SELECT version FROM format")
        if version > len(STEPS):
            raise SetupError(
                f"{name} has format {version}, and this release knows only up to {len(STEPS)}",
                "run the newer abegate that wrote it",
            )
        for number, step in enumerate(STEPS[version:], start=version + 1):
            for script in step:
                await connection.execute(files(__package__).joinpath(script).read_text())
            await connection.execute("UPDATE format SET version = $1", number)
