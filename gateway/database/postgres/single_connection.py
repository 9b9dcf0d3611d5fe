"""A connection for a start or a command, when a failure is the administrator's to put right."""

import asyncio
import contextlib
import os
import ssl
from collections.abc import AsyncIterator
from pathlib import Path

import asyncpg

from gateway.common.errors import OutageError, SetupError
from gateway.config.addresses import DatabaseAddress
from gateway.config.credentials import exposure_of
from gateway.database.postgres.migrations import format_of
from gateway.database.postgres.pool import APPLICATION, FAILURES, connect

START_SECONDS = 10
_OLDEST_SERVER = 14
_REMEDIES = (
    (
        asyncpg.InvalidAuthorizationSpecificationError,
        "correct the user and password, or pg_hba.conf",
    ),
    (asyncpg.InvalidCatalogNameError, "make it with createdb, owned by this user"),
    (
        (asyncpg.InsufficientPrivilegeError, asyncpg.InvalidSchemaNameError),
        "make this user the database's owner",
    ),
    (
        (asyncpg.DuplicateTableError, asyncpg.UndefinedColumnError),
        "give abegate a database of its own",
    ),
    (asyncpg.TargetServerAttributeNotMatched, "name the server that takes writes"),
    (ssl.SSLError, "correct the ssl options of `database`, or the server's certificate"),
    (
        (ValueError, asyncpg.UndefinedObjectError, asyncpg.InvalidParameterValueError),
        "correct `database`",
    ),
)


@contextlib.asynccontextmanager
async def single_connection(
    address: DatabaseAddress, seconds: float | None = START_SECONDS
) -> AsyncIterator[asyncpg.Connection]:
    _require_files(address)
    # A command may pause between statements, and is not to be taken for a gateway.
    settings = {"application_name": f"{APPLICATION} command"}
    if seconds is None:
        settings |= {"idle_in_transaction_session_timeout": "10min", "statement_timeout": "0"}
    try:
        async with asyncio.timeout(seconds):
            connection = await connect(address.url, settings)
            try:
                _require_suitable(connection, address)
                yield connection
            finally:
                connection.terminate()
    except FAILURES as error:
        cause = f"cannot use {address}: {str(error).partition(chr(10))[0] or 'it does not answer'}"
        for kinds, remedy in _REMEDIES:
            if isinstance(error, kinds):
                raise SetupError(cause, remedy) from None
        raise OutageError(cause, "check `database`, and that PostgreSQL is running") from None


async def server_id_in(connection: asyncpg.Connection, address: DatabaseAddress) -> bytes:
    """Return the database's server id, or nothing if no gateway has used it. It changes nothing."""
    if await format_of(connection, str(address)):
        return await connection.fetchval("SELECT server_id FROM secrets") or b""
    if not await connection.fetchval("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
        raise SetupError(
            f"this user may not make tables in {address}", "make this user the database's owner"
        )
    return b""


def _require_suitable(connection: asyncpg.Connection, address: DatabaseAddress) -> None:
    if (version := connection.get_server_version().major) < _OLDEST_SERVER:
        raise SetupError(f"{address} is PostgreSQL {version}", f"use {_OLDEST_SERVER} or later")
    if (encoding := connection.get_settings().server_encoding) not in ("UTF8", "SQL_ASCII"):
        raise SetupError(
            f"{address} has the encoding {encoding}, which cannot hold every folder's name",
            "make it with createdb --encoding=UTF8 --template=template0",
        )


def _require_files(address: DatabaseAddress) -> None:
    """Raise if a file that the URL names cannot be read. asyncpg would not say which."""
    for option in ("passfile", "sslcert", "sslkey", "sslrootcert", "sslcrl"):
        if not (path := address.options.get(option)):
            continue
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113
            raise SetupError(
                f"cannot read the {option} {path}", "give its full path, and let this user read it"
            )
        if option == "passfile" and (exposure := exposure_of(Path(path), "database's password")):
            raise SetupError(exposure, "run chmod 600 on it")
