"""The COMPOUND loop (RFC 8881 16.2)."""

import logging
from time import perf_counter

from gateway.common.errors import Fault, FileError
from gateway.common.metrics import counts
from gateway.common.text import RateLimitedLog
from gateway.nfs import limits
from gateway.nfs.context import CachedReply, CompoundContext, ServerState
from gateway.nfs.errors import STATUS_OF, LimitError, NfsError
from gateway.nfs.operations import delays
from gateway.nfs.operations.denials import note_denial
from gateway.nfs.operations.table import OPERATIONS, Operation
from gateway.nfs.wire.basics import CompoundStart
from gateway.nfs.wire.numbers import Op, Status
from gateway.rpc import xdr
from gateway.rpc.call import Call
from gateway.rpc.gss.wire import MAX_OVERHEAD
from gateway.rpc.limits import SMALL_REPLY
from gateway.rpc.xdr import Chunks, Reader, XdrError
from gateway.view.interface.caller import Peer

log = logging.getLogger(__name__)
_warnings = RateLimitedLog(log)

_MINOR_VERSIONS = (1, 2)
_RPC_REPLY_HEADER = 24
_RESULT_HEADER = 8
_REFUSALS = (Status.ACCESS, Status.PERM, Status.ROFS)
# RFC 8881 2.6.3.1.1.7
_MAY_RETURN_WRONGSEC = (Op.LOOKUP, Op.LOOKUPP, Op.OPEN, Op.PUTFH, Op.RESTOREFH)


async def run_compound(server: ServerState, peer: Peer, connection: int, call: Call) -> Chunks:
    """Run one COMPOUND procedure, and return its reply."""
    reader = call.arguments
    start = reader.read(CompoundStart)
    tag = xdr.opaque(start.tag)
    if start.minor_version not in _MINOR_VERSIONS:
        return [xdr.word(Status.MINOR_VERS_MISMATCH), tag, xdr.word(0)]
    if start.tag.decode(errors="ignore").encode() != start.tag:
        return [xdr.word(Status.INVAL), tag, xdr.word(0)]
    header = _RPC_REPLY_HEADER + (MAX_OVERHEAD if call.flavor.is_kerberos else 0)
    context = CompoundContext(
        server, peer, connection, call.user, call.flavor, start.minor_version, reader, call.size,
        start.count, call.permit, reply_size=header + len(tag) + 8,
    )  # fmt: skip
    kept = None
    try:
        status, count, results = await _run_operations(context, reader)
        reply = [xdr.word(status), tag, xdr.word(count), *results]
        # RFC 8881 2.10.6.1: a retry must get the first reply. Small ones are kept unasked.
        if context.session and (context.must_cache or _fits_cache(context, 0)):
            kept = b"".join(reply)
        return reply
    except CachedReply as retry:
        return [retry.reply]
    finally:
        if context.slot:
            context.slot.finish(kept)
            context.clients.renew(context.client)


async def _run_operations(context: CompoundContext, reader: Reader) -> tuple[Status, int, Chunks]:
    results: Chunks = []
    for index in range(context.count):
        context.index = index
        if index >= limits.OPERATIONS_BEFORE_YIELDING:
            await context.permit.yield_step()
        began = perf_counter()
        number, status, body = await _run_operation(context, reader)
        counts.nfs[number].add(perf_counter() - began, status)
        results.append(xdr.word(number) + xdr.word(status))
        results += body
        context.reply_size += _RESULT_HEADER + sum(map(len, body))
        if context.reply_size > SMALL_REPLY:
            await context.reserve_reply(0)
        if status is not Status.OK:
            return status, index + 1, results
    return Status.OK, context.count, results


async def _run_operation(context: CompoundContext, reader: Reader) -> tuple[int, Status, Chunks]:
    """Decode and run the next operation. Returns its number, its status and its result."""
    if reader.remaining < 4:
        return Op.ILLEGAL, Status.BADXDR, []
    number = reader.word()
    operation = OPERATIONS.get(number)
    if operation is None or operation.since > context.minor_version:
        return Op.ILLEGAL, Status.OP_ILLEGAL, []
    failure = operation.failure
    arguments: object = None
    start = context.current
    try:
        _check_position(context, number, operation)
        arguments = reader.read(operation.arguments)
        body = _encoded(await operation.run(context, arguments))
        _check_size(context, sum(map(len, body)))
        delays.note_answered(context, number, start, arguments)
        return number, Status.OK, body
    except LimitError as error:
        status = error.status
        _warnings.warn(f"refused {context.peer.address}: the limit on {error.what} is reached")
    except NfsError as error:
        status = error.status
        failure = error.result or failure
    except FileError as error:
        status = operation.busy if error.fault is Fault.BUSY else STATUS_OF[error.fault]
        if status is Status.WRONGSEC and number not in _MAY_RETURN_WRONGSEC:
            status = Status.ACCESS
        if status is Status.DELAY:
            status = await delays.status_for(context, number, start, arguments, error)
            return number, status, _encoded(failure)
    except XdrError:
        status = Status.BADXDR
    except CachedReply:
        raise
    except Exception:
        log.exception("%s failed", Op(number).name)
        status = Status.SERVERFAULT
    delays.note_answered(context, number, start, arguments)
    if status in _REFUSALS:
        counts.denials += 1
        note_denial(context, number, arguments)
    return number, status, _encoded(failure)


def _encoded(result: object) -> Chunks:
    if isinstance(result, list):
        return result
    body: Chunks = []
    if result is not None:
        xdr.write(result, body)
    return body


def _check_position(context: CompoundContext, number: int, operation: Operation) -> None:
    """Refuse an operation that may not stand at this place in a COMPOUND (RFC 8881 18.46.3)."""
    if number == Op.SEQUENCE:
        if context.index:
            raise NfsError(Status.SEQUENCE_POS)
    elif context.is_uncached_retry:
        raise NfsError(Status.RETRY_UNCACHED_REP)
    elif context.session is None:
        if operation.needs_session:
            raise NfsError(Status.OP_NOT_IN_SESSION)
        if context.count > 1:
            raise NfsError(Status.NOT_ONLY_OP)


def _check_size(context: CompoundContext, size: int) -> None:
    """Refuse a result that the session's reply or its reply cache cannot hold."""
    if context.index == 0:
        return
    if _RESULT_HEADER + size > context.room:
        raise NfsError(Status.REP_TOO_BIG)
    if context.must_cache and not _fits_cache(context, _RESULT_HEADER + size):
        raise NfsError(Status.REP_TOO_BIG_TO_CACHE)


def _fits_cache(context: CompoundContext, more: int) -> bool:
    assert context.session
    return context.reply_size + more <= context.session.channel.max_cached_response
