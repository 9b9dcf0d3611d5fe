"""Opening and closing files."""

from gateway.nfs.context import Context, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.state.opens import Open
from gateway.nfs.wire import opens as wire
from gateway.nfs.wire.basics import INVALID_STATEID, ChangeInfo, StateId
from gateway.nfs.wire.numbers import Status
from gateway.view.node import Node


async def open_file(context: Context, args: wire.OpenArgs) -> wire.OpenResult:
    access = _share_access(args.access)
    if args.deny & ~wire.SHARE_BOTH:
        raise NfsError(Status.INVAL)
    if args.create or access & wire.SHARE_WRITE:
        _ = context.node
        raise NfsError(Status.ROFS)
    node, change = await _claimed(context, args)
    opens, wanted = context.server.opens, (context.client, args.owner.name, node.handle)
    spare = await node.open()
    try:
        state = opens.add(*wanted, access, args.deny)
    except NfsError:
        await spare.close()
        raise
    stateid = state.stateid
    if state.grants.setdefault(context.principal, spare) is not spare:
        await spare.close()
    context.current, context.current_stateid = node, stateid
    return wire.OpenResult(stateid, change, wire.POSIX_LOCKS, [], _no_delegation(args.access))


async def downgrade(context: Context, args: wire.DowngradeArgs) -> StateId:
    state = _open_of(context, args.stateid)
    context.server.opens.downgrade(state, _share_access(args.access), args.deny)
    context.current_stateid = state.stateid
    return state.stateid


async def close(context: Context, args: wire.CloseArgs) -> StateId:
    for grant in context.server.opens.remove(_open_of(context, args.stateid)):
        await grant.close()
    context.current_stateid = None
    return INVALID_STATEID


async def test_stateids(context: Context, args: wire.StateIds) -> wire.Statuses:
    statuses: list[int] = []
    for stateid in args.stateids:
        try:
            context.server.opens.find(context.client, stateid)
            statuses.append(Status.OK)
        except NfsError as error:
            statuses.append(error.status)
    return wire.Statuses(statuses)


async def free_stateid(context: Context, args: StateId) -> None:
    context.server.opens.find(context.client, context.stateid(args))
    raise NfsError(Status.LOCKS_HELD)  # RFC 8881 18.38.3: an open ends only by CLOSE.


def _open_of(context: Context, stateid: StateId) -> Open:
    handle = context.node.handle
    return context.server.opens.find(context.client, context.stateid(stateid), handle)


def _share_access(given: int) -> int:
    access = given & ~(wire.WANT_DELEGATION | wire.WANT_SIGNALS)
    if not 0 < access <= wire.SHARE_BOTH or given & wire.WANT_DELEGATION > wire.WANT_CANCEL:
        raise NfsError(Status.INVAL)
    return access


async def _claimed(context: Context, args: wire.OpenArgs) -> tuple[Node, ChangeInfo]:
    node = context.node
    match args.claim:
        case wire.ByName(name):
            change = (await node.stat()).change
            return await node.lookup(decode_name(name)), ChangeInfo(True, change, change)
        case wire.ByHandle():
            return node, ChangeInfo(False, 0, 0)
        case wire.Reclaim():  # There is no grace period; the client opens the file anew.
            raise NfsError(Status.NO_GRACE)
        case wire.DelegatedByName() | wire.DelegatedByHandle():
            raise NfsError(Status.BAD_STATEID)
    raise NfsError(Status.NOTSUPP)


def _no_delegation(given: int) -> wire.NoDelegation | wire.NoDelegationBecause:
    """RFC 8881 18.16.3: a client that states a wish must be told why it gets none."""
    wish = given & wire.WANT_DELEGATION
    reasons = {wire.WANT_NO_DELEGATION: wire.NOT_WANTED, wire.WANT_CANCEL: wire.CANCELLED}
    if not wish:
        return wire.NoDelegation()
    return wire.NoDelegationBecause(reasons.get(wish, wire.NOT_SUPPORTED_FOR_TYPE))
