"""The operations on client IDs and sessions."""

from gateway.nfs.context import CachedReply, CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.operations import state_protection
from gateway.nfs.state.budgets import STRANGERS
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status

_SEQUENCE_RESULT = 44
_FORE, _BACK, _BOTH = 1, 2, 3
_DIRECTIONS = {1: _FORE, 2: _BACK, 3: _BOTH, 7: _BOTH}


async def op_exchange_id(
    context: CompoundContext, args: wire.ExchangeIdArgs
) -> wire.ExchangeIdResult:
    """EXCHANGE_ID (RFC 8881 18.35)."""
    known_flags = wire.EXCHANGE_FLAGS_OF_CLIENTS
    if context.minor_version >= 2:
        known_flags |= wire.FENCE_OPERATIONS
    if args.flags & ~known_flags:
        raise NfsError(Status.INVAL)
    agreed = state_protection.negotiate(context, args.protection)
    server = context.server
    origin = str(context.peer.address)
    if not server.namespace.admits(context.peer, context.flavor):
        # No error of this operation says "access denied", so a stranger is told at the first
        # filehandle. Until then it can neither pose as a real client nor use up their places.
        origin, args.owner = STRANGERS, b"\0".join((b"stranger", origin.encode(), args.owner))
    instance = await server.instances.at(context.peer.reached, may_take=origin != STRANGERS)
    known = server.state_manager.clients.of_owner(instance, args.owner)
    # Another principal's claim to the name is a collision (RFC 8881 18.35.4), unless it updates.
    if known and (known.principal == context.principal or args.flags & wire.UPDATE_CONFIRMED):
        state_protection.require_machine(context, known)
    client = server.state_manager.clients.exchange_id(
        instance, args, context.principal, origin, agreed
    )
    return wire.ExchangeIdResult(
        client_id=client.id,
        sequence=(client.sequence + 1) % 2**32,
        flags=wire.USE_NON_PNFS | (wire.CONFIRMED if client.is_confirmed else 0),
        protection=client.protection or wire.NoProtection(),
        server_minor_id=0,
        # RFC 8881 2.10.4, 2.10.5: addresses share their filehandles, but not their sessions.
        server_major_id=server.server_id + instance.name.encode(),
        server_scope=server.server_id,
        implementation=[],
    )


async def op_create_session(
    context: CompoundContext, args: wire.CreateSessionArgs
) -> wire.CreateSessionResult:
    """CREATE_SESSION (RFC 8881 18.36)."""
    clients = context.clients
    client = clients.client(args.client_id)
    state_protection.require_machine(context, client)
    if not client.is_confirmed:
        state_protection.require_may_replace(context, client)
    result = clients.create_session(args, context.principal)
    if session := client.sessions.get(result.session_id):
        session.bind(context.connection)
    return result


async def op_sequence(context: CompoundContext, args: wire.SequenceArgs) -> wire.SequenceResult:
    """SEQUENCE (RFC 8881 18.46). It raises CachedReply for a retry whose reply was kept."""
    session = context.clients.session(args.session_id)
    if session.client.protection and context.connection not in session.connections:
        raise NfsError(Status.CONN_NOT_BOUND_TO_SESSION)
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
    is_retry = slot.is_retry(args.sequence, context.requester)
    session.bind(context.connection)
    context.clients.renew(session.client)
    if is_retry and slot.reply:
        raise CachedReply(slot.reply)
    if is_retry:
        context.is_uncached_retry = True
    else:
        slot.begin(args.sequence, context.requester)
        context.session = session
        context.slot = slot
        context.must_cache = args.cache_this
    highest = len(session.slots) - 1
    # No flag tells of lost locks, only their stateids do. Given ADMIN_STATE_REVOKED, Linux 6.12
    # recovers its opens without end, never frees the lock, and may go on writing without it.
    return wire.SequenceResult(session.id, args.sequence, args.slot, highest, highest, 0)


async def op_bind_conn_to_session(
    context: CompoundContext, args: wire.BindConnToSession
) -> wire.BindConnToSession:
    """BIND_CONN_TO_SESSION (RFC 8881 18.34)."""
    if context.count > 1:
        raise NfsError(Status.NOT_ONLY_OP)
    if args.direction not in _DIRECTIONS:
        raise NfsError(Status.INVAL)
    session = context.clients.session(args.session_id)
    state_protection.require_machine(context, session.client)
    session.bind(context.connection)
    return wire.BindConnToSession(args.session_id, _DIRECTIONS[args.direction], use_rdma=False)


async def op_backchannel_ctl(context: CompoundContext, args: wire.CallbackParms) -> None:
    """BACKCHANNEL_CTL (RFC 8881 18.33).

    No callback is ever sent, so there is nothing to keep, and no GSS handle is taken.
    """
    state_protection.require_machine(context, context.client)
    if any(isinstance(security, wire.CallbackGss) for security in args.security):
        raise NfsError(Status.NOENT)


async def op_destroy_session(context: CompoundContext, args: wire.DestroySessionArgs) -> None:
    """DESTROY_SESSION (RFC 8881 18.37)."""
    session = context.clients.session(args.session_id)
    state_protection.require_machine(context, session.client)
    if session is context.session and context.index != context.count - 1:
        raise NfsError(Status.NOT_ONLY_OP)
    if context.connection not in session.connections:
        raise NfsError(Status.CONN_NOT_BOUND_TO_SESSION)
    context.clients.destroy_session(session)


async def op_destroy_clientid(context: CompoundContext, args: wire.DestroyClientIdArgs) -> None:
    """DESTROY_CLIENTID (RFC 8881 18.50)."""
    clients = context.clients
    state_protection.require_machine(context, clients.client(args.client_id))
    clients.destroy_client(args.client_id)


async def op_reclaim_complete(context: CompoundContext, args: wire.ReclaimCompleteArgs) -> None:
    """RECLAIM_COMPLETE (RFC 8881 18.51)."""
    if args.one_file_system:  # That is for file systems that have migrated, and none does.
        _ = context.node
    elif context.client.has_reclaimed:
        raise NfsError(Status.COMPLETE_ALREADY)
    else:
        await context.grace.reclaim_complete(context.client)
