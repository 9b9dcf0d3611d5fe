"""Streaming the whole state between PostgreSQL and a SQLite file, in one transaction."""

import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import asyncpg

from gateway.common.errors import SetupError
from gateway.config.addresses import DatabaseAddress
from gateway.database import migrations as sqlite_migrations
from gateway.database import repair, rows
from gateway.database.postgres.migrations import format_of, migrate
from gateway.database.postgres.pool import APPLICATION
from gateway.database.postgres.single_connection import single_connection
from gateway.database.records import Version
from gateway.database.snapshot import COLUMNS, NUMBERED

_BATCH = 10_000
_AS_IN_SQLITE = {
    "files": COLUMNS["files"].replace("updated_at", "extract(epoch FROM updated_at)::bigint"),
    "clients": "DISTINCT key",
}
_UPDATED_AT = COLUMNS["files"].split(", ").index("updated_at")
_OTHERS = """
    SELECT count(*) FROM pg_stat_activity
    WHERE datname = current_database() AND application_name = $1"""
_SEQUENCE = "pg_get_serial_sequence($1, 'number')::regclass"
_ANEW = "move into a new, empty database"


async def copy_out(address: DatabaseAddress, copy: sqlite3.Connection) -> None:
    async with (
        single_connection(address, seconds=None) as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        if not (version := await format_of(connection, str(address))):
            raise SetupError(
                f"{address} holds no state of abegate's",
                "check `database`, or start a gateway on it first",
            )
        sqlite_migrations.migrate(copy, "the backup")
        for table, columns in COLUMNS.items():
            insert = f"INSERT INTO {table} VALUES (?{', ?' * columns.count(',')})"
            query = f"SELECT {_AS_IN_SQLITE.get(table, columns)} FROM {table}"
            if version == 1:
                query = query.replace(", ".join(Version._fields), str(tuple(rows.MIGRATED))[1:-1])
            if table in NUMBERED:
                query += " ORDER BY number"
            cursor = await connection.cursor(query)
            while batch := await cursor.fetch(_BATCH):
                copy.executemany(insert, batch)
        copy.execute("DELETE FROM sqlite_sequence")
        for table in NUMBERED:
            last = await connection.fetchval(f"SELECT pg_sequence_last_value({_SEQUENCE})", table)
            copy.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, last or 0))


async def copy_in(source: sqlite3.Connection, address: DatabaseAddress) -> bytes:
    """Copy a SQLite state into PostgreSQL, and return its server id.

    A policy service that ran alone has none, but only rules.
    """
    secrets = source.execute("SELECT * FROM secrets").fetchone()
    async with single_connection(address, seconds=None) as connection, connection.transaction():
        if await connection.fetchval(_OTHERS, APPLICATION):
            raise SetupError(f"a gateway or policy service is using {address}", "stop them all")
        await migrate(connection, str(address))
        await connection.execute(f"LOCK TABLE {', '.join(COLUMNS)} IN EXCLUSIVE MODE")
        if secrets:
            await _copy_handles(source, secrets, connection, address)
        rules = [
            (*row[:2], bool(row[2]), *row[3:]) for row in source.execute("SELECT * FROM rules")
        ]
        if rules and await connection.fetchval("SELECT EXISTS (SELECT FROM rules)"):
            raise SetupError(f"{address} has rules already", _ANEW)
        await _fill(connection, "rules", iter(rules))
    return bytes(secrets[1]) if secrets else b""


async def _copy_handles(
    source: sqlite3.Connection,
    secrets: tuple[bytes, bytes],
    connection: asyncpg.Connection,
    address: DatabaseAddress,
) -> None:
    if await connection.fetchval("SELECT handle_key FROM secrets") not in (None, secrets[0]):
        raise SetupError(f"{address} has another key for filehandles", _ANEW)
    if await connection.fetchval("SELECT EXISTS (SELECT FROM files)"):
        raise SetupError(f"{address} has files already", _ANEW)
    await connection.execute("DELETE FROM secrets; DELETE FROM exports")
    await _fill(connection, "secrets", iter([secrets]))
    await _fill(connection, "exports", source.execute("SELECT * FROM exports"))
    await _fill(connection, "files", _files(source))
    for table in NUMBERED:
        (last,) = source.execute(
            f"""SELECT max(n) FROM (SELECT max(number) AS n FROM {table}
                UNION SELECT seq FROM sqlite_sequence WHERE name = ?)""",
            (table,),
        ).fetchone()
        if last:
            await connection.execute(f"SELECT setval({_SEQUENCE}, $2)", table, last)
    if clients := source.execute("SELECT key FROM clients").fetchall():
        await connection.execute("INSERT INTO services (name) VALUES ('') ON CONFLICT DO NOTHING")
        await connection.executemany(
            "INSERT INTO clients VALUES ('', $1) ON CONFLICT DO NOTHING", clients
        )
    await connection.execute("ANALYZE files")


def _files(source: sqlite3.Connection) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of files.

    A damaged one raises, since nothing would repair it on PostgreSQL.
    """
    now = datetime.now(UTC)
    for stored in source.execute("SELECT * FROM files"):
        try:
            row = list(rows.checked_file(stored))
            seconds = row[_UPDATED_AT]
            row[_UPDATED_AT] = datetime.fromtimestamp(seconds, UTC) if seconds else now
        except rows.DAMAGE as error:
            raise repair.damage(f"file {stored[0]}: {error}") from error
        yield tuple(row)


async def _fill(connection: asyncpg.Connection, table: str, records: Iterator[Any]) -> None:
    columns = COLUMNS[table].split(", ")
    await connection.copy_records_to_table(table, records=records, columns=columns)
