"""Opening and closing files."""

from dataclasses import dataclass, field

from gateway.common.errors import Fault, FileError
from gateway.nfs.attributes import decode
from gateway.nfs.context import Context, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.filehandles import existing
from gateway.nfs.operations.names import Changing
from gateway.nfs.state.state_table import Locks, Open, Owner
from gateway.nfs.wire import opens as wire
from gateway.nfs.wire.basics import INVALID_STATEID, Attributes, ChangeInfo, StateId, bitmap_of
from gateway.nfs.wire.numbers import Attr, Status
from gateway.view.interface.changes import WRITE, Grant, NewObject
from gateway.view.interface.node import Kind, Node, require_file


@dataclass(slots=True)
class _Opened:
    node: Node
    grant: Grant
    change: ChangeInfo = field(default_factory=lambda: ChangeInfo(False, 0, 0))
    attributes_set: list[int] = field(default_factory=list)


async def open_file(context: Context, args: wire.OpenArgs) -> wire.OpenResult:
    holdings, access, node = context.server.holdings, _share_access(args.access), context.node
    if args.deny & ~wire.SHARE_BOTH or (args.create and not isinstance(args.claim, wire.ByName)):
        raise NfsError(Status.INVAL)
    context.recovery.check(context.client, isinstance(args.claim, wire.Reclaim))
    holdings.opens.require_room_to_open(context.client)
    async with holdings.opening(context.client, may_create=args.create is not None):
        opened = await _claimed(context, node, args, access)
        owner = Owner(args.owner.name, opened.node.handle)
        state = await holdings.add_open(
            context.client, owner, opened.node, context.requester, opened.grant
        )
    context.current, context.current_stateid = opened.node, state.stateid
    return wire.OpenResult(
        state.stateid,
        opened.change,
        wire.POSIX_LOCKS,
        opened.attributes_set,
        _no_delegation(args.access),
    )


async def downgrade(context: Context, args: wire.DowngradeArgs) -> StateId:
    state, access = context.state(Open, args.stateid), _share_access(args.access)
    context.current_stateid = await context.server.holdings.downgrade(state, access, args.deny)
    return context.current_stateid


async def close(context: Context, args: wire.CloseArgs) -> StateId:
    await context.server.holdings.close(context.state(Open, args.stateid))
    context.current_stateid = None
    return INVALID_STATEID


async def test_stateids(context: Context, args: wire.StateIds) -> wire.Statuses:
    statuses: list[int] = []
    for stateid in args.stateids:
        try:
            context.server.holdings.opens.find(context.client, stateid)
            statuses.append(Status.OK)
        except NfsError as error:
            statuses.append(error.status)
    return wire.Statuses(statuses)


async def free_stateid(context: Context, args: StateId) -> None:
    opens, stateid = context.server.holdings.opens, context.stateid(args)
    if context.client.revoked.pop(stateid.other, None):
        context.recovery.note_change(context.client)
        return
    state = opens.find(context.client, stateid)
    if not isinstance(state, Locks) or state.ranges:  # RFC 8881 18.38.3
        raise NfsError(Status.LOCKS_HELD)
    # No filehandle came first, at which a wrong flavor would have been refused.
    if context.flavor not in state.open.node.flavors and not context.is_machine_of(context.client):
        raise NfsError(Status.WRONG_CRED)
    opens.remove(state)


async def _claimed(context: Context, node: Node, args: wire.OpenArgs, access: int) -> _Opened:
    match args.claim:
        case wire.ByName(name):
            # A file that another client is just creating is shared with nobody for a moment.
            async with context.server.holdings.turns[node.file, name]:
                return await _by_name(context, decode_name(name), args, access)
        case wire.ByHandle():
            return _Opened(node, await _existing(context, node, access, args.deny))
        case wire.Reclaim():
            return _Opened(node, await _reclaimed(context, node, access, args.deny))
        case wire.DelegatedByName() | wire.DelegatedByHandle():
            raise NfsError(Status.BAD_STATEID)
        case _:
            raise NfsError(Status.NOTSUPP)


async def _existing(
    context: Context, node: Node, access: int, deny: int, was_open: bool = False
) -> Grant:
    require_file(node.kind)
    await context.server.holdings.require_shareable(context.client, node.file, access, deny)
    return await node.open(access, deny, was_open)


async def _named(context: Context, node: Node, access: int, deny: int) -> Grant:
    # RFC 8881 18.16.4 has WRONG_TYPE, of which Linux makes EIO. Given this, it looks the name up
    # and opens the FIFO by itself. SYMLINK would not do that under O_NOFOLLOW.
    if node.kind in (Kind.FIFO, Kind.SOCKET):
        raise NfsError(Status.NOTDIR)
    return await _existing(context, node, access, deny)


async def _reclaimed(context: Context, node: Node, access: int, deny: int) -> Grant:
    try:
        return await _existing(context, node, access, deny, was_open=True)
    except FileError as error:
        if error.fault is not Fault.BUSY:
            raise
        raise NfsError(Status.RECLAIM_CONFLICT) from error
    except NfsError as error:
        if error.status is not Status.SHARE_DENIED:
            raise
        raise NfsError(Status.RECLAIM_CONFLICT) from error


async def _by_name(context: Context, name: str, args: wire.OpenArgs, access: int) -> _Opened:
    directory, how = context.node, args.create
    changing = await Changing.of(directory)
    if how is None:
        file = await existing(directory, name)
        return _Opened(file, await _named(context, file, access, args.deny), changing.unchanged())

    given = Attributes([], b"") if isinstance(how, wire.Exclusive) else how.attributes
    attributes = decode.decode(given, context.minor_version, at_create=True)
    verifier = how.verifier if isinstance(how, wire.Exclusive | wire.Exclusive41) else b""
    node = await _found(directory, name) if isinstance(how, wire.Unchecked) else None
    if node is None:
        new = NewObject(Kind.FILE, attributes, verifier=verifier)
        try:
            needed = access | WRITE * bool(attributes.size)
            node, grant = await directory.editor().make_and_open(name, new, needed, args.deny)
        except FileError as error:
            if error.fault is not Fault.EXISTS or isinstance(how, wire.Guarded):
                raise
            # A name in another case is not found, and so stays an error.
            node = await _found(directory, name)
            if node is None or (verifier and not await node.was_made_with(verifier)):
                raise
        else:
            await _sized(grant, attributes.size or None, access)
            return _Opened(node, grant, await changing.done(), given.mask)
    # RFC 8881 18.16.3: of the attributes, a file that exists takes only a size of zero.
    truncates = attributes.size == 0 and not verifier
    grant = await _named(context, node, access | WRITE * truncates, args.deny)
    await _sized(grant, 0 if truncates else None, access)
    mask = given.mask if verifier else bitmap_of(truncates << Attr.SIZE)
    return _Opened(node, grant, changing.unchanged(), mask)


async def _found(directory: Node, name: str) -> Node | None:
    try:
        return await directory.lookup(name)
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
        return None


async def _sized(grant: Grant, size: int | None, access: int) -> None:
    """Set the size, and keep only the access that was asked for."""
    try:
        if size is not None:
            await grant.resize(size)
        await grant.narrow(access, grant.deny)
    except BaseException:
        await grant.close()
        raise


def _share_access(given: int) -> int:
    access = given & ~(wire.WANT_DELEGATION | wire.WANT_SIGNALS)
    if not 0 < access <= wire.SHARE_BOTH or given & wire.WANT_DELEGATION > wire.WANT_CANCEL:
        raise NfsError(Status.INVAL)
    return access


def _no_delegation(given: int) -> wire.NoDelegation | wire.NoDelegationBecause:
    """RFC 8881 18.16.3: a client that states a wish must be told why it gets none."""
    wish = given & wire.WANT_DELEGATION
    reasons = {wire.WANT_NO_DELEGATION: wire.NOT_WANTED, wire.WANT_CANCEL: wire.CANCELLED}
    if not wish:
        return wire.NoDelegation()
    return wire.NoDelegationBecause(reasons.get(wish, wire.NOT_SUPPORTED_FOR_TYPE))
