"""Which gateway has which service address, for administrators. It changes nothing."""

from contextlib import closing
from typing import NamedTuple

from gateway.database.postgres.pool import Pool

_MEMBERS = """
    SELECT name, greatest(extract(epoch FROM now() - renewed_at), 0)::float8,
        ARRAY(SELECT name FROM services WHERE gateway = gateways.id ORDER BY name)
    FROM gateways ORDER BY name, id"""
_UNATTENDED = """
    SELECT name FROM services
    WHERE gateway IS NULL AND name <> '' AND EXISTS (SELECT FROM clients WHERE service = name)
    ORDER BY name"""


class Member(NamedTuple):
    """One gateway of the cluster, with the addresses that it owns."""

    name: str
    silent_seconds: float
    addresses: list[str]


async def read_members(url: str) -> tuple[list[Member], list[str]]:
    """The gateways, and the addresses that have none although clients hold state there."""
    with closing(Pool(url, 1)) as pool:
        async with pool.connection() as connection:
            members = [Member(*row) for row in await connection.fetch(_MEMBERS)]
            return members, [name for (name,) in await connection.fetch(_UNATTENDED)]
