"""Connections to PostgreSQL, none of which can keep a caller waiting for long."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterator, Mapping
from pathlib import Path
from typing import Any, Final

import asyncpg

from gateway.common.errors import UnavailableError
from gateway.config.addresses import DatabaseAddress

FAILURES: Final = (
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    OSError,
)
_REFUSED_VALUES = (asyncpg.DataError, asyncpg.IntegrityConstraintViolationError)

APPLICATION: Final = "abegate"

_PATIENCE_SECONDS = 5
# So that the server soon lets go of whatever a gateway that was cut off held.
_SETTINGS = {
    "application_name": APPLICATION,
    "idle_in_transaction_session_timeout": f"{_PATIENCE_SECONDS}s",
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
}


@contextlib.contextmanager
def _private_copy(path: str | None) -> Iterator[str | None]:
    """Yield the path of a copy of a passfile that only this user can read.

    asyncpg ignores one with group bits, which systemd and Kubernetes give to secrets.
    """
    if not path:
        yield None
        return
    with os.fdopen(os.memfd_create("passfile"), "wb", buffering=0) as copy:
        os.fchmod(copy.fileno(), 0o600)
        copy.write(Path(path).read_bytes())
        yield f"/proc/self/fd/{copy.fileno()}"


async def connect(url: str, settings: Mapping[str, str] = {}) -> asyncpg.Connection:
    """Connect to the host in the URL that takes writes."""
    try:
        with _private_copy(DatabaseAddress(url).options.get("passfile")) as passfile:
            return await asyncpg.connect(
                url,
                passfile=passfile,
                timeout=_PATIENCE_SECONDS,
                server_settings={**_SETTINGS, **settings},
                target_session_attrs="read-write",
            )
    except (asyncpg.ClientConfigurationError, OSError):
        raise
    except (ValueError, OverflowError, LookupError):  # Its words may repeat a part of the URL.
        raise asyncpg.ClientConfigurationError("a host, port, user or option is wrong") from None


@contextlib.asynccontextmanager
async def transaction(connection: asyncpg.Connection) -> AsyncIterator[None]:
    """Run a block in a transaction. After an error the caller must drop the connection.

    No ROLLBACK is sent, since a silent server would never answer it.
    """
    await connection.execute("BEGIN")
    yield
    await connection.execute("COMMIT")


# A statement that is held up on its way must not land after the one that corrects it.
_END_PROCESSES = """
    SELECT pg_terminate_backend(pid, 3000) FROM pg_stat_activity
    WHERE pid = ANY($1) AND pid <> pg_backend_pid() AND usename = current_user"""


class Pool:
    """A pool of connections. Unlike asyncpg's own, it drops one that fails, and never resets it."""

    def __init__(self, url: str, size: int) -> None:
        self.url = url
        self._places = asyncio.Semaphore(size)
        self._idle: list[asyncpg.Connection] = []
        # The server's processes behind connections that were dropped.
        self._abandoned: set[int] = set()

    @contextlib.asynccontextmanager
    async def connection(
        self, seconds: float | None = _PATIENCE_SECONDS
    ) -> AsyncIterator[asyncpg.Connection]:
        """Yield a connection. After an UnavailableError, a change may or may not have been made."""
        try:
            async with asyncio.timeout(seconds), self._places:
                while self._idle and self._idle[-1].is_closed():
                    self._idle.pop()
                connection = self._idle.pop() if self._idle else await connect(self.url)
                process = connection.get_server_pid()
                try:
                    if abandoned := set(self._abandoned):
                        await connection.execute(_END_PROCESSES, list(abandoned))
                        self._abandoned -= abandoned
                    yield connection
                except BaseException:
                    self._abandoned.add(process)
                    connection.terminate()
                    raise
                self._idle.append(connection)
        except TimeoutError:
            self.close()  # The others lead to the same silence.
            raise UnavailableError("the database does not answer") from None
        except FAILURES as error:
            is_outage = not isinstance(error, _REFUSED_VALUES)
            raise UnavailableError(f"the database failed: {error}", is_outage) from error

    async def fetch(self, statement: str, *values: object) -> list[Any]:
        async with self.connection() as connection:
            return list(await connection.fetch(statement, *values))

    def close(self) -> None:
        while self._idle:
            self._idle.pop().terminate()
