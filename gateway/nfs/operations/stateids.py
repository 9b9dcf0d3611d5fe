"""From a stateid to the right to do I/O (RFC 8881 8.2.5)."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.state.state_table import LockState, OpenState
from gateway.nfs.wire.basics import ANONYMOUS_STATEID, BYPASS_STATEID, StateId
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import WRITE, AuthorizedOpen
from gateway.view.interface.node import Node, require_file


@asynccontextmanager
async def open_for_stateid(
    context: CompoundContext, node: Node, given: StateId, access: int
) -> AsyncIterator[AuthorizedOpen]:
    """Yield the open file through which a READ, WRITE or the like is done.

    That is the caller's own OPEN under this stateid, or for a machine credential anybody's. Failing
    that, and for a special stateid, the file is opened with a fresh access check.
    """
    state_manager = context.state_manager
    stateid = context.stateid(given)
    require_file(node.kind)
    if stateid in (ANONYMOUS_STATEID, BYPASS_STATEID):
        if context.grace.in_grace:  # A reservation against this may yet be reclaimed.
            raise NfsError(Status.GRACE)
        try:
            await state_manager.require_shareable(context.client, node.file_key, access, 0)
        except NfsError:
            raise NfsError(Status.LOCKED) from None
    else:
        state = state_manager.states.find(context.client, stateid, node.file_key)
        state = state.open if isinstance(state, LockState) else state
        assert isinstance(state, OpenState)
        is_machine = context.is_machine_of(context.client)
        authorized = state.authorized_for(None if is_machine else context.requester, access)
        if authorized and await authorized.still_allows(context.peer, access):
            if is_machine and access == WRITE:
                node.editor()  # Its flavor may be one that the export lets only read.
            yield authorized
            return
        if access == WRITE and not state.access & WRITE:
            raise NfsError(Status.OPENMODE)
    authorized = await node.open(access, 0)
    try:
        yield authorized
    finally:
        await authorized.close()
