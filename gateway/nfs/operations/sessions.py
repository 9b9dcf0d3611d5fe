"""Clients and sessions."""

from gateway.nfs.context import Context, Retry
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status

_SEQUENCE_RESULT = 44
_FORE, _BACK, _BOTH = 1, 2, 3
_DIRECTIONS = {1: _FORE, 2: _BACK, 3: _BOTH, 7: _BOTH}


async def exchange_id(context: Context, args: wire.ExchangeIdArgs) -> wire.ExchangeIdResult:
    if args.flags & ~wire.EXCHANGE_FLAGS_OF_CLIENTS:
        raise NfsError(Status.INVAL)
    # RFC 8881 18.35.3: both kinds of state protection rest on RPCSEC_GSS.
    if isinstance(args.protection, wire.MachineCredential):
        raise NfsError(Status.INVAL)
    if isinstance(args.protection, wire.SecretStateVerifier):
        raise NfsError(Status.ENCR_ALG_UNSUPP)
    server, origin = context.server, str(context.peer.address)
    if not server.namespace.admits(context.peer):
        # No error of this operation says "access denied", so a stranger is told at the first
        # filehandle. Until then it can neither pose as a real client nor use up their places.
        origin, args.owner = "strangers", b"\0".join((b"stranger", origin.encode(), args.owner))
    client = server.holdings.clients.exchange_id(args, context.principal, origin)
    return wire.ExchangeIdResult(
        client_id=client.id,
        sequence=(client.sequence + 1) % 2**32,
        flags=wire.USE_NON_PNFS | (wire.CONFIRMED if client.is_confirmed else 0),
        protection=wire.NoProtection(),
        server_minor_id=0,
        server_major_id=server.server_id,
        server_scope=server.server_id,
        implementation=[],
    )


async def create_session(
    context: Context, args: wire.CreateSessionArgs
) -> wire.CreateSessionResult:
    clients = context.server.holdings.clients
    result = clients.create_session(args, context.principal)
    if session := clients.client(args.client_id).sessions.get(result.session_id):
        session.bind(context.connection)
    return result


async def sequence(context: Context, args: wire.SequenceArgs) -> wire.SequenceResult:
    session = context.server.holdings.clients.session(args.session_id)
    slot = session.slot(args.slot)
    if context.request_size > session.channel.max_request:
        raise NfsError(Status.REQ_TOO_BIG)
    if context.count > session.channel.max_operations:
        raise NfsError(Status.TOO_MANY_OPS)
    if (
        args.cache_this
        and context.reply_size + _SEQUENCE_RESULT > session.channel.max_cached_response
    ):
        raise NfsError(Status.REP_TOO_BIG_TO_CACHE)
    is_retry = slot.is_retry(args.sequence, context.principal)
    session.bind(context.connection)
    context.server.holdings.clients.renew(session.client)
    if is_retry and slot.reply:
        raise Retry(slot.reply)
    if is_retry:
        context.is_uncached_retry = True
    else:
        slot.begin(args.sequence, context.principal)
        context.session, context.slot, context.must_cache = session, slot, args.cache_this
    highest = len(session.slots) - 1
    # No flag tells of lost locks, only their stateids do. Given ADMIN_STATE_REVOKED, Linux 6.12
    # recovers its opens without end, never frees the lock, and may go on writing without it.
    return wire.SequenceResult(session.id, args.sequence, args.slot, highest, highest, 0)


async def bind_connection(context: Context, args: wire.Binding) -> wire.Binding:
    if context.count > 1:
        raise NfsError(Status.NOT_ONLY_OP)
    if args.direction not in _DIRECTIONS:
        raise NfsError(Status.INVAL)
    context.server.holdings.clients.session(args.session_id).bind(context.connection)
    return wire.Binding(args.session_id, _DIRECTIONS[args.direction], use_rdma=False)


async def backchannel_control(context: Context, args: wire.Callback) -> None:
    """No callback is ever sent, so there is nothing to keep; but no GSS handle can exist."""
    if any(isinstance(security, wire.CallbackGss) for security in args.security):
        raise NfsError(Status.NOENT)


async def destroy_session(context: Context, args: wire.DestroySessionArgs) -> None:
    session = context.server.holdings.clients.session(args.session_id)
    if session is context.session and context.index != context.count - 1:
        raise NfsError(Status.NOT_ONLY_OP)
    if context.connection not in session.connections:
        raise NfsError(Status.CONN_NOT_BOUND_TO_SESSION)
    context.server.holdings.clients.destroy_session(session)


async def destroy_client(context: Context, args: wire.DestroyClientArgs) -> None:
    context.server.holdings.clients.destroy_client(args.client_id)


async def reclaim_complete(context: Context, args: wire.ReclaimCompleteArgs) -> None:
    if args.one_file_system:  # That is for file systems that have migrated, and none does.
        _ = context.node
    elif context.client.has_reclaimed:
        raise NfsError(Status.COMPLETE_ALREADY)
    else:
        await context.server.holdings.recovery.reclaimed(context.client)
