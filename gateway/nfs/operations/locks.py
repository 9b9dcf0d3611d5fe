"""The operations on byte-range locks."""

from gateway.common.errors import Fault, FileError
from gateway.common.ranges import Range
from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.manager.state_manager import LockConflict
from gateway.nfs.state.state_table import LockState, OpenState, OwnerKey
from gateway.nfs.wire import locks as wire
from gateway.nfs.wire.basics import StateId, StateOwner
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import READ, WRITE, AuthorizedOpen
from gateway.view.interface.node import require_file

_BEYOND_ALL = 2**64


async def op_lock(context: CompoundContext, args: wire.LockArgs) -> StateId:
    """LOCK (RFC 8881 18.10). It never waits, so a client that wants to must poll."""
    state_manager = context.state_manager
    wanted = _range(args.type, args.offset, args.length)
    require_file(context.node.kind)
    if isinstance(args.locker, wire.OpenToLockOwner):
        open_ = context.state(OpenState, args.locker.open_stateid)
        owner = open_.owner._replace(name=args.locker.owner.name)
    else:
        known = context.state(LockState, args.locker.stateid)
        open_, owner = known.open, known.owner
    context.grace.check(context.client, args.reclaim)
    if args.reclaim:
        context.grace.require_not_lost(context.client, open_.file, owner.name)
    access = WRITE if wanted.exclusive else READ
    authorized = open_.authorized_for(context.requester, access)
    if not (authorized and await authorized.still_allows(context.peer, access)):
        raise NfsError(Status.ACCESS if open_.access & access else Status.OPENMODE)
    try:
        context.current_stateid = await state_manager.lock(
            open_, owner, wanted, authorized.lock_holder
        )
    except LockConflict as conflict:
        raise (NfsError(Status.RECLAIM_CONFLICT) if args.reclaim else _denied(conflict)) from None
    return context.current_stateid


async def op_lockt(context: CompoundContext, args: wire.LocktArgs) -> None:
    """LOCKT (RFC 8881 18.11)."""
    state_manager = context.state_manager
    wanted = _range(args.type, args.offset, args.length)
    require_file(context.node.kind)
    if context.grace.in_grace:
        raise NfsError(Status.GRACE)
    authorized = await _open_for_lockt(context)
    owner = OwnerKey(args.owner.name, context.node.filehandle)
    try:
        await state_manager.test_lock(
            context.client, owner, context.node.file_key, wanted, authorized
        )
    except LockConflict as conflict:
        raise _denied(conflict) from None
    finally:
        await authorized.close()


async def op_locku(context: CompoundContext, args: wire.LockuArgs) -> StateId:
    """LOCKU (RFC 8881 18.12)."""
    freed = _range(args.type, args.offset, args.length)
    state = context.state(LockState, args.stateid)
    context.current_stateid = await context.state_manager.unlock(state, freed)
    return context.current_stateid


async def _open_for_lockt(context: CompoundContext) -> AuthorizedOpen:
    """Open the file, so that only those who could lock it learn of others' locks."""
    try:
        return await context.node.open(READ, 0)
    except FileError as error:
        if error.fault is not Fault.DENIED:
            raise
    return await context.node.open(WRITE, 0)


def _range(kind: int, offset: int, length: int) -> Range:
    end = _BEYOND_ALL if length == wire.TO_THE_END else offset + length
    if not length or not wire.READ <= kind <= wire.WRITE_WAITING:
        raise NfsError(Status.INVAL)
    if end >= _BEYOND_ALL and length != wire.TO_THE_END:
        raise NfsError(Status.INVAL)
    return Range(offset, end, exclusive=kind in (wire.WRITE, wire.WRITE_WAITING))


def _denied(conflict: LockConflict) -> NfsError:
    held, holder = conflict.held, conflict.holder
    length = wire.TO_THE_END if held.end == _BEYOND_ALL else held.end - held.start
    # Without the client's id, which would let one client act for another.
    owner = StateOwner(0, holder.owner.name if holder else b"SMB")
    kind = wire.WRITE if held.exclusive else wire.READ
    return NfsError(Status.DENIED, wire.LockDenied(held.start, length, kind, owner))
