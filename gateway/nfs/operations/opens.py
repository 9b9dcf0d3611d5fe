"""The operations on opens and their stateids."""

from dataclasses import dataclass, field

from gateway.common.errors import Fault, FileError
from gateway.nfs.attributes.decode import decode_settable
from gateway.nfs.context import CompoundContext, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.filehandles import lookup_existing
from gateway.nfs.operations.names import ChangeInfoBuilder
from gateway.nfs.state.state_table import LockState, OpenState, OwnerKey
from gateway.nfs.wire import opens as wire
from gateway.nfs.wire.basics import INVALID_STATEID, ChangeInfo, Fattr, StateId, bitmap_of
from gateway.nfs.wire.numbers import Attr, Status
from gateway.view.interface.changes import WRITE, AuthorizedOpen, NewObject
from gateway.view.interface.node import Kind, Node, require_file


@dataclass(slots=True)
class _OpenOutcome:
    """The file that a claim has led to, open, with the parts of OPEN's result that depend on it."""

    node: Node
    authorized: AuthorizedOpen
    change: ChangeInfo = field(default_factory=lambda: ChangeInfo(False, 0, 0))
    attributes_set: list[int] = field(default_factory=list)


async def op_open(context: CompoundContext, args: wire.OpenArgs) -> wire.OpenResult:
    """OPEN (RFC 8881 18.16). No delegation is ever granted.

    The caller's rights are checked in `view/operations/open.py`, through `Node.open`.
    """
    state_manager = context.state_manager
    access = _share_access(args.access)
    node = context.node
    if args.deny & ~wire.SHARE_BOTH or (args.create and not isinstance(args.claim, wire.ClaimNull)):
        raise NfsError(Status.INVAL)
    context.grace.check(context.client, isinstance(args.claim, wire.ClaimPrevious))
    state_manager.states.require_room_to_open(context.client)
    async with state_manager.opening(context.client, may_create=args.create is not None):
        opened = await _open_by_claim(context, node, args, access)
        owner = OwnerKey(args.owner.name, opened.node.filehandle)
        state = await state_manager.add_open(
            context.client, owner, opened.node, context.requester, opened.authorized
        )
    context.current, context.current_stateid = opened.node, state.stateid
    return wire.OpenResult(
        state.stateid,
        opened.change,
        wire.POSIX_LOCKS,
        opened.attributes_set,
        _no_delegation(args.access),
    )


async def op_open_downgrade(context: CompoundContext, args: wire.OpenDowngradeArgs) -> StateId:
    """OPEN_DOWNGRADE (RFC 8881 18.18)."""
    state = context.state(OpenState, args.stateid)
    access = _share_access(args.access)
    context.current_stateid = await context.state_manager.downgrade(state, access, args.deny)
    return context.current_stateid


async def op_close(context: CompoundContext, args: wire.CloseArgs) -> StateId:
    """CLOSE (RFC 8881 18.2)."""
    await context.state_manager.close(context.state(OpenState, args.stateid))
    context.current_stateid = None
    return INVALID_STATEID


async def op_test_stateid(context: CompoundContext, args: wire.StateIds) -> wire.Statuses:
    """TEST_STATEID (RFC 8881 18.48)."""
    statuses: list[int] = []
    for stateid in args.stateids:
        try:
            context.state_manager.states.find(context.client, stateid)
            statuses.append(Status.OK)
        except NfsError as error:
            statuses.append(error.status)
    return wire.Statuses(statuses)


async def op_free_stateid(context: CompoundContext, args: StateId) -> None:
    """FREE_STATEID (RFC 8881 18.38)."""
    states = context.state_manager.states
    stateid = context.stateid(args)
    if context.client.revoked.pop(stateid.other, None):
        context.grace.mark_outdated(context.client)
        return
    state = states.find(context.client, stateid)
    if not isinstance(state, LockState) or state.ranges:  # RFC 8881 18.38.3
        raise NfsError(Status.LOCKS_HELD)
    # No filehandle came first, at which a wrong flavor would have been refused.
    if context.flavor not in state.open.node.flavors and not context.is_machine_of(context.client):
        raise NfsError(Status.WRONG_CRED)
    states.remove(state)


async def _open_by_claim(
    context: CompoundContext, node: Node, args: wire.OpenArgs, access: int
) -> _OpenOutcome:
    match args.claim:
        case wire.ClaimNull(name):
            # A file that another client is just creating is shared with nobody for a moment.
            async with context.state_manager.file_mutexes[node.file_key, name]:
                return await _claim_null(context, decode_name(name), args, access)
        case wire.ClaimFh():
            return _OpenOutcome(node, await _open_existing(context, node, access, args.deny))
        case wire.ClaimPrevious():
            return _OpenOutcome(node, await _claim_previous(context, node, access, args.deny))
        case wire.ClaimDelegateCur() | wire.ClaimDelegCurFh():
            raise NfsError(Status.BAD_STATEID)
        case _:
            raise NfsError(Status.NOTSUPP)


async def _open_existing(
    context: CompoundContext, node: Node, access: int, deny: int, is_reclaim: bool = False
) -> AuthorizedOpen:
    require_file(node.kind)
    await context.state_manager.require_shareable(context.client, node.file_key, access, deny)
    return await node.open(access, deny, is_reclaim)


async def _open_looked_up(
    context: CompoundContext, node: Node, access: int, deny: int
) -> AuthorizedOpen:
    # RFC 8881 18.16.4 has WRONG_TYPE, of which Linux makes EIO. Given this, it looks the name up
    # and opens the FIFO by itself. SYMLINK would not do that under O_NOFOLLOW.
    if node.kind in (Kind.FIFO, Kind.SOCKET):
        raise NfsError(Status.NOTDIR)
    return await _open_existing(context, node, access, deny)


async def _claim_previous(
    context: CompoundContext, node: Node, access: int, deny: int
) -> AuthorizedOpen:
    """Reopen the current file after a restart (CLAIM_PREVIOUS)."""
    try:
        return await _open_existing(context, node, access, deny, is_reclaim=True)
    except FileError as error:
        if error.fault is not Fault.BUSY:
            raise
        raise NfsError(Status.RECLAIM_CONFLICT) from error
    except NfsError as error:
        if error.status is not Status.SHARE_DENIED:
            raise
        raise NfsError(Status.RECLAIM_CONFLICT) from error


async def _claim_null(
    context: CompoundContext, name: str, args: wire.OpenArgs, access: int
) -> _OpenOutcome:
    """Open a name in the current directory, creating it if that is asked for (CLAIM_NULL)."""
    directory, how = context.node, args.create
    change_info = await ChangeInfoBuilder.of(directory)
    if how is None:
        file = await lookup_existing(directory, name)
        return _OpenOutcome(
            file, await _open_looked_up(context, file, access, args.deny), change_info.unchanged()
        )

    given = Fattr([], b"") if isinstance(how, wire.Exclusive) else how.attributes
    attributes = decode_settable(given, context.minor_version, at_create=True)
    verifier = how.verifier if isinstance(how, wire.Exclusive | wire.Exclusive41) else b""
    node = await _lookup_or_none(directory, name) if isinstance(how, wire.Unchecked) else None
    if node is None:
        new = NewObject(Kind.FILE, attributes, verifier=verifier)
        try:
            needed = access | WRITE if attributes.size else access
            node, authorized = await directory.editor().open_create(name, new, needed, args.deny)
        except FileError as error:
            if error.fault is not Fault.EXISTS or isinstance(how, wire.Guarded):
                raise
            # A name in another case is not found, and so stays an error.
            node = await _lookup_or_none(directory, name)
            if node is None or (verifier and not await node.matches_create_verifier(verifier)):
                raise
        else:
            await _set_initial_size(authorized, attributes.size or None, access)
            return _OpenOutcome(node, authorized, await change_info.done(), given.mask)
    # RFC 8881 18.16.3: of the attributes, a file that exists takes only a size of zero.
    truncates = attributes.size == 0 and not verifier
    needed = access | WRITE if truncates else access
    authorized = await _open_looked_up(context, node, needed, args.deny)
    await _set_initial_size(authorized, 0 if truncates else None, access)
    mask = given.mask if verifier else bitmap_of(1 << Attr.SIZE if truncates else 0)
    return _OpenOutcome(node, authorized, change_info.unchanged(), mask)


async def _lookup_or_none(directory: Node, name: str) -> Node | None:
    try:
        return await directory.lookup(name)
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
        return None


async def _set_initial_size(authorized: AuthorizedOpen, size: int | None, access: int) -> None:
    """Set the size, and keep only the access that was asked for."""
    try:
        if size is not None:
            await authorized.resize(size)
        await authorized.downgrade(access, authorized.deny)
    except BaseException:
        await authorized.close()
        raise


def _share_access(given: int) -> int:
    access = given & ~(wire.WANT_DELEGATION | wire.WANT_SIGNALS)
    if not 0 < access <= wire.SHARE_BOTH or given & wire.WANT_DELEGATION > wire.WANT_CANCEL:
        raise NfsError(Status.INVAL)
    return access


def _no_delegation(given: int) -> wire.DelegateNone | wire.DelegateNoneExt:
    """Return the open_delegation4. A client that states a wish is told why (RFC 8881 18.16.3)."""
    wish = given & wire.WANT_DELEGATION
    reasons = {wire.WANT_NO_DELEGATION: wire.NOT_WANTED, wire.WANT_CANCEL: wire.CANCELLED}
    if not wish:
        return wire.DelegateNone()
    return wire.DelegateNoneExt(reasons.get(wish, wire.NOT_SUPPORTED_FOR_TYPE))
