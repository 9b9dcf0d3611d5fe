"""Finding out quickly which servers are up, so that a start waits for none that is down."""

import asyncio
from collections.abc import Iterable

from gateway.config.addresses import Endpoint
from gateway.smb.status import SmbError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.negotiation import negotiate

_SECONDS = 2


async def silent_among(servers: Iterable[Endpoint]) -> set[Endpoint]:
    """Return the servers that do not answer a NEGOTIATE within two seconds.

    One that refuses or hangs up is not among them, since trying it for real takes no time.
    """
    asked = list(set(servers))
    found = await asyncio.gather(*map(_is_silent, asked))
    return {server for server, is_silent in zip(asked, found, strict=True) if is_silent}


async def _is_silent(server: Endpoint) -> bool:
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(_SECONDS):
            _, connection = await loop.create_connection(Connection, server.host, server.port)
            try:
                await negotiate(connection)
            finally:
                connection.close()
    except (OSError, UnicodeError, SmbError) as error:
        return isinstance(error, TimeoutError)
    return False
