"""A gateway's rows in the tables of cluster.sql. Every method may raise UnavailableError."""

import contextlib
from collections.abc import AsyncIterator, Collection, Iterable
from datetime import timedelta
from typing import Any

from gateway.common.errors import UnavailableError
from gateway.common.ranges import HeldState, Range
from gateway.database.postgres.pool import Pool
from gateway.database.rows import signed

_CONNECTIONS = 4
_HOLDING = "$1, $2, $3, $4, $5::text::nummultirange, $6::text::nummultirange"
_RENEW = """
    WITH renewed AS (UPDATE gateways SET renewed_at = now() WHERE id = $1 RETURNING id)
    SELECT tenure, is_wanted FROM renewed LEFT JOIN services ON gateway = id"""
_REPLACE_SESSION = """
    WITH ended AS (DELETE FROM smb_sessions WHERE export = $1 AND session = $2 AND $2 <> $3)
    INSERT INTO smb_sessions VALUES ($1, $3, $4, $5)
    ON CONFLICT (export, session) DO UPDATE SET gateway = $4, account = $5"""


class PostgresAddressOwnership:
    """The `AddressOwnership` of `nfs/failover.py`. The tables call its number a tenure."""

    def __init__(self, pool: Pool, number: int) -> None:
        self.number = number
        self.is_over = False
        self._pool = pool

    async def clients(self) -> set[bytes]:
        rows = await self._do("SELECT key FROM clients WHERE service = (SELECT service_of($1))")
        return {key for (key,) in rows}

    async def add_client(self, client: bytes, flush: bool = False) -> None:
        await self._do(
            "INSERT INTO clients VALUES (service_of($1), $2) ON CONFLICT DO NOTHING", client
        )

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None:
        statement = "DELETE FROM clients WHERE service = (SELECT service_of($1)) AND key = ANY($2)"
        await self._do(statement, list(clients))

    async def is_free(self, file: bytes, wanted: HeldState) -> bool:
        ((is_free,),) = await self._do(f"SELECT is_free({_HOLDING})", file, *_columns(wanted))
        return bool(is_free)

    async def hold(self, file: bytes, held_state: HeldState, is_checked: bool) -> bool:
        statement = f"SELECT hold({_HOLDING}, $7)"
        ((is_held,),) = await self._do(statement, file, *_columns(held_state), is_checked)
        return bool(is_held)

    async def drop_unclaimed(self) -> None:
        await self._do(
            "DELETE FROM holdings WHERE service = (SELECT service_of($1)) AND tenure <> $1"
        )

    async def _do(self, statement: str, *values: object) -> list[Any]:
        if self.is_over:
            raise UnavailableError("this address is going to another gateway")
        return await self._pool.fetch(statement, self.number, *values)


class PostgresCluster:
    """The `Cluster` of `nfs/failover.py`, and the `SessionRecords` of `records.py`."""

    def __init__(self, url: str, name: str) -> None:
        self._pool = Pool(url, _CONNECTIONS)
        # Apart, so that no load can make this gateway look dead.
        self._pulse = Pool(url, 1)
        self._name = name
        self._id = 0

    async def join(self) -> None:
        statement = "INSERT INTO gateways (name) VALUES ($1) RETURNING id"
        ((self._id,),) = await self._pulse.fetch(statement, self._name)

    async def renew(self) -> dict[int, bool] | None:
        rows = await self._pulse.fetch(_RENEW, self._id)
        return (
            {ownership: is_wanted for ownership, is_wanted in rows if ownership} if rows else None
        )

    async def take(self, service: str, silence: float) -> PostgresAddressOwnership | None:
        ((ownership,),) = await self._pool.fetch(
            "SELECT take_service($1, $2, $3)", service, self._id, timedelta(seconds=silence)
        )
        return PostgresAddressOwnership(self._pool, ownership) if ownership else None

    async def release(self, ownership: int) -> None:
        await self._pool.fetch("UPDATE services SET gateway = NULL WHERE tenure = $1", ownership)

    async def clients_of_vacant(self) -> set[bytes]:
        statement = "SELECT key FROM clients JOIN services ON service = name WHERE gateway IS NULL"
        return {key for (key,) in await self._pool.fetch(statement)}

    async def sweep(self, silence: float, vacancy: float) -> None:
        spans = timedelta(seconds=silence), timedelta(seconds=vacancy)
        await self._pool.fetch("SELECT sweep($1, $2)", *spans)

    async def replace_session(self, export: int, old: int, new: int, user: str) -> None:
        await self._pool.fetch(_REPLACE_SESSION, export, signed(old), signed(new), self._id, user)

    async def disown_sessions(self, export: int, sessions: Collection[int]) -> None:
        statement = "UPDATE smb_sessions SET gateway = NULL WHERE export = $1 AND session = ANY($2)"
        await self._pool.fetch(statement, export, list(map(signed, sessions)))

    async def orphaned_sessions(self, export: int) -> list[tuple[int, str]]:
        statement = (
            "SELECT session, account FROM smb_sessions WHERE export = $1 AND gateway IS NULL"
        )
        rows = await self._pool.fetch(statement, export)
        return [(session % 2**64, account) for session, account in rows]

    async def forget_session(self, export: int, session: int) -> None:
        statement = "DELETE FROM smb_sessions WHERE export = $1 AND session = $2"
        await self._pool.fetch(statement, export, signed(session))

    async def leave(self) -> None:
        with contextlib.suppress(UnavailableError):  # Then it is taken for dead, a moment later.
            await self._pulse.fetch("DELETE FROM gateways WHERE id = $1", self._id)
        self._pool.close()
        self._pulse.close()


@contextlib.asynccontextmanager
async def join_cluster(url: str, name: str) -> AsyncIterator[PostgresCluster]:
    cluster = PostgresCluster(url, name)
    await cluster.join()
    try:
        yield cluster
    finally:
        await cluster.leave()


def _columns(held_state: HeldState) -> tuple[int, int, str, str]:
    exclusive = (held for held in held_state.locks if held.exclusive)
    return held_state.access, held_state.deny, _multirange(held_state.locks), _multirange(exclusive)


def _multirange(ranges: Iterable[Range]) -> str:
    return "{" + ",".join(f"[{held.start:d},{held.end:d})" for held in ranges) + "}"
