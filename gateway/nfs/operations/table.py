"""Every operation of minor versions 1 and 2, and what answers it."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.operations import (
    data,
    filehandles,
    locks,
    metadata,
    names,
    opens,
    readdir,
    sessions,
    xattrs,
)
from gateway.nfs.wire import basics, files
from gateway.nfs.wire import data as data_wire
from gateway.nfs.wire import locks as lock_wire
from gateway.nfs.wire import names as name_wire
from gateway.nfs.wire import opens as open_wire
from gateway.nfs.wire import sessions as session_wire
from gateway.nfs.wire import xattrs as xattr_wire
from gateway.nfs.wire.basics import Void
from gateway.nfs.wire.numbers import Op, Status


class Operation(NamedTuple):
    """A row of the table: an operation's function, and what the COMPOUND loop must know of it."""

    # Returns a wire structure, chunks that are already encoded, or None.
    run: Callable[[CompoundContext, Any], Awaitable[object]]
    arguments: type
    # The minor version that brought it.
    since: int = 1
    needs_session: bool = True
    # What follows the status when it fails.
    failure: object = None
    # How it says that an SMB user has the file open, and does not share it.
    busy: Status = Status.DELAY


def _sessionless(
    run: Callable[[CompoundContext, Any], Awaitable[object]], arguments: type
) -> Operation:
    return Operation(run, arguments, needs_session=False)


async def _not_supported(context: CompoundContext, args: Void) -> None:
    raise NfsError(Status.NOTSUPP)


# An operation that always fails ends its COMPOUND, so its arguments need no decoding.
OPERATIONS: dict[int, Operation] = {
    **{
        number: Operation(_not_supported, Void, since=1 if number < Op.ALLOCATE else 2)
        for number in Op
        if number is not Op.ILLEGAL
    },
    Op.ACCESS: Operation(metadata.op_access, files.AccessArgs),
    Op.ALLOCATE: Operation(data.op_allocate, data_wire.RangeArgs, since=2, busy=Status.LOCKED),
    Op.BACKCHANNEL_CTL: Operation(sessions.op_backchannel_ctl, session_wire.CallbackParms),
    Op.BIND_CONN_TO_SESSION: _sessionless(
        sessions.op_bind_conn_to_session, session_wire.BindConnToSession
    ),
    Op.CLONE: Operation(data.op_clone, data_wire.CloneArgs, since=2, busy=Status.LOCKED),
    Op.CLOSE: Operation(opens.op_close, open_wire.CloseArgs),
    Op.COMMIT: Operation(data.op_commit, data_wire.CommitArgs),
    Op.COPY: Operation(data.op_copy, data_wire.CopyArgs, since=2, busy=Status.LOCKED),
    Op.CREATE: Operation(names.op_create, name_wire.CreateArgs, busy=Status.EXIST),
    Op.CREATE_SESSION: _sessionless(sessions.op_create_session, session_wire.CreateSessionArgs),
    Op.DEALLOCATE: Operation(data.op_deallocate, data_wire.RangeArgs, since=2, busy=Status.LOCKED),
    Op.DESTROY_CLIENTID: _sessionless(
        sessions.op_destroy_clientid, session_wire.DestroyClientIdArgs
    ),
    Op.DESTROY_SESSION: _sessionless(sessions.op_destroy_session, session_wire.DestroySessionArgs),
    Op.EXCHANGE_ID: _sessionless(sessions.op_exchange_id, session_wire.ExchangeIdArgs),
    Op.FREE_STATEID: Operation(opens.op_free_stateid, basics.StateId),
    Op.GETATTR: Operation(metadata.op_getattr, files.AttributeMask),
    Op.GETFH: Operation(filehandles.op_getfh, Void),
    Op.GETXATTR: Operation(xattrs.op_getxattr, files.Name, since=2),
    Op.LINK: Operation(names.op_link, files.Name, busy=Status.FILE_OPEN),
    Op.LISTXATTRS: Operation(xattrs.op_listxattrs, xattr_wire.ListArgs, since=2),
    Op.LOCK: Operation(locks.op_lock, lock_wire.LockArgs),
    Op.LOCKT: Operation(locks.op_lockt, lock_wire.LocktArgs),
    Op.LOCKU: Operation(locks.op_locku, lock_wire.LockuArgs),
    Op.LOOKUP: Operation(filehandles.op_lookup, files.Name),
    Op.LOOKUPP: Operation(filehandles.op_lookupp, Void),
    Op.NVERIFY: Operation(metadata.op_nverify, basics.Fattr),
    Op.OPEN: Operation(opens.op_open, open_wire.OpenArgs, busy=Status.SHARE_DENIED),
    Op.OPEN_DOWNGRADE: Operation(opens.op_open_downgrade, open_wire.OpenDowngradeArgs),
    Op.PUTFH: Operation(filehandles.op_putfh, files.Handle),
    Op.PUTPUBFH: Operation(filehandles.op_putrootfh, Void),
    Op.PUTROOTFH: Operation(filehandles.op_putrootfh, Void),
    Op.READ: Operation(data.op_read, data_wire.ReadArgs, busy=Status.LOCKED),
    Op.READDIR: Operation(readdir.op_readdir, files.ReadDirArgs),
    Op.READLINK: Operation(names.op_readlink, Void),
    Op.READ_PLUS: Operation(data.op_read_plus, data_wire.ReadArgs, since=2, busy=Status.LOCKED),
    Op.RECLAIM_COMPLETE: Operation(sessions.op_reclaim_complete, session_wire.ReclaimCompleteArgs),
    Op.REMOVE: Operation(names.op_remove, files.Name, busy=Status.FILE_OPEN),
    Op.REMOVEXATTR: Operation(xattrs.op_removexattr, files.Name, since=2),
    Op.RENAME: Operation(names.op_rename, name_wire.RenameArgs, busy=Status.FILE_OPEN),
    Op.RESTOREFH: Operation(filehandles.op_restorefh, Void),
    Op.SAVEFH: Operation(filehandles.op_savefh, Void),
    Op.SECINFO: Operation(filehandles.op_secinfo, files.Name),
    Op.SECINFO_NO_NAME: Operation(filehandles.op_secinfo_no_name, files.SecinfoNoNameArgs),
    Op.SEEK: Operation(data.op_seek, data_wire.SeekArgs, since=2, busy=Status.LOCKED),
    Op.SEQUENCE: Operation(sessions.op_sequence, session_wire.SequenceArgs),
    Op.SETATTR: Operation(
        metadata.op_setattr,
        files.SetAttrArgs,
        failure=files.AttributeMask([]),
        busy=Status.LOCKED,
    ),
    Op.SETXATTR: Operation(xattrs.op_setxattr, xattr_wire.SetArgs, since=2),
    Op.TEST_STATEID: Operation(opens.op_test_stateid, open_wire.StateIds),
    Op.VERIFY: Operation(metadata.op_verify, basics.Fattr),
    Op.WRITE: Operation(data.op_write, data_wire.WriteArgs, busy=Status.LOCKED),
}
