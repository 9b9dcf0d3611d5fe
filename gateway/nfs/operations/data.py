"""The contents of files."""

import contextlib
from collections.abc import AsyncIterator

from gateway.nfs import limits
from gateway.nfs.context import Context
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import data as data_wire
from gateway.nfs.wire import opens as wire
from gateway.nfs.wire.basics import ANONYMOUS_STATEID, BYPASS_STATEID, StateId, Void
from gateway.nfs.wire.numbers import Status
from gateway.view.node import Grant, Kind

_READ_OVERHEAD = 16


async def read(context: Context, args: data_wire.ReadArgs) -> data_wire.ReadResult:
    room = max(context.room - _READ_OVERHEAD, 4) // 4 * 4
    offset = min(args.offset, limits.MAX_FILE_SIZE)
    count = min(args.count, limits.MAX_IO, room, limits.MAX_FILE_SIZE - offset)
    async with _grant(context, args.stateid) as grant:
        data, at_end = await grant.read(offset, count)
    return data_wire.ReadResult(at_end, data)


async def read_link(context: Context, args: Void) -> None:
    _ = context.node
    raise NfsError(Status.WRONG_TYPE)  # The SMB server follows symlinks; it never shows one.


@contextlib.asynccontextmanager
async def _grant(context: Context, given: StateId) -> AsyncIterator[Grant]:
    """The rights of the caller's own OPEN; for anyone else, a fresh check."""
    node, stateid, opens = context.node, context.stateid(given), context.server.opens
    if node.kind is Kind.DIRECTORY:
        raise NfsError(Status.ISDIR)
    if stateid in (ANONYMOUS_STATEID, BYPASS_STATEID):
        if opens.is_denied(node.handle, wire.SHARE_READ):
            raise NfsError(Status.LOCKED)
    elif grant := opens.find(context.client, stateid, node.handle).grants.get(context.principal):
        yield grant
        return
    grant = await node.open()
    try:
        yield grant
    finally:
        await grant.close()
