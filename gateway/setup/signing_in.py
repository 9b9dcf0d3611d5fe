"""A session for look-ups on a server."""

import contextlib
from collections.abc import AsyncIterator

from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb.dcerpc.pipes import PipeWorker
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target


@contextlib.asynccontextmanager
async def signed_in(
    server: Endpoint, credentials: Credentials, encrypt: bool = False, source: str = ""
) -> AsyncIterator[PipeWorker]:
    connector = TreeConnector(Target(server, "IPC$", credentials, encrypt, source))
    worker = PipeWorker(connector)
    try:
        await connector.start()
        yield worker
    finally:
        connector.close()
        await worker.close()
