"""How long a request is answered with NFS4ERR_DELAY. Linux retries for as long as it is.

An outage is waited for without end. Any other failure is that of one request, which may never
succeed, and so it gets one lease period. docs/locks-and-recovery.md lists the causes of each.
"""

import logging
import time
from collections.abc import Hashable

from gateway.common.errors import FileError, UnavailableError
from gateway.common.text import RateLimitedLog
from gateway.nfs.context import CompoundContext
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Op, Status
from gateway.view.interface.node import Node

log = logging.getLogger(__name__)
# Apart, so that many failed requests cannot keep an outage out of the log.
_outages, _failures = RateLimitedLog(log), RateLimitedLog(log)

# What tells one request for a file from another. Stateids and verifiers change between tries.
_IDENTIFYING_FIELDS = ("name", "old", "handle", "offset", "cookie")


async def status_for(
    context: CompoundContext, number: int, node: Node | None, arguments: object, error: FileError
) -> Status:
    """Return NFS4ERR_DELAY, or NFS4ERR_SERVERFAULT if the request has failed for too long.

    `node` was the current filehandle when the operation began.
    """
    # Without a session, only an outage of the database is in the way.
    if context.session is None or (isinstance(error, UnavailableError) and error.is_outage):
        _outages.warn(f"clients are told to wait: {error}")
        note_answered(context, number, node, arguments)
        return Status.DELAY
    request = _request(context, number, node, arguments)
    lease = context.lease_seconds
    if not context.client.retries.count_failure(request, time.monotonic(), lease):
        return Status.DELAY
    place = await context.server.namespace.path_of(node.filehandle) if node else ""
    _failures.warn(
        f"gave up on {Op(number).name} at {place or '/'!r} for {context.peer.address}, "
        f"which has failed for {lease} s: {error}"
    )
    return Status.SERVERFAULT  # Unlike IO, it is among the errors of LOCK and PUTFH too.


def note_answered(
    context: CompoundContext, number: int, node: Node | None, arguments: object
) -> None:
    """Forget a request's earlier failures, now that it has had a final answer."""
    if context.session and (retries := context.session.client.retries):
        retries.forget(_request(context, number, node, arguments), time.monotonic())


def _request(
    context: CompoundContext, number: int, node: Node | None, arguments: object
) -> Hashable:
    if isinstance(arguments, opens.OpenArgs):
        arguments = arguments.claim
    fields = tuple(getattr(arguments, name, None) for name in _IDENTIFYING_FIELDS)
    return number, context.principal, node.filehandle if node else None, hash(fields)
