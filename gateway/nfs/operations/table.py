"""Every operation of minor versions 1 and 2, and what answers it."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from gateway.nfs.context import Context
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
    # Returns a wire structure, chunks that are already encoded, or None.
    run: Callable[[Context, Any], Awaitable[object]]
    arguments: type
    # The minor version that brought it.
    since: int = 1
    needs_session: bool = True
    # What follows the status when it fails.
    failure: object = None
    # How it says that an SMB user has the file open, and does not share it.
    busy: Status = Status.DELAY


def _sessionless(run: Callable[[Context, Any], Awaitable[object]], arguments: type) -> Operation:
    return Operation(run, arguments, needs_session=False)


async def _not_supported(context: Context, args: Void) -> None:
    raise NfsError(Status.NOTSUPP)


# An operation that always fails ends its COMPOUND, so its arguments need no decoding.
OPERATIONS: dict[int, Operation] = {
    **{
        number: Operation(_not_supported, Void, since=1 if number < Op.ALLOCATE else 2)
        for number in Op
        if number is not Op.ILLEGAL
    },
    Op.ACCESS: Operation(metadata.access, files.AccessArgs),
    Op.ALLOCATE: Operation(data.allocate, data_wire.RangeArgs, since=2, busy=Status.LOCKED),
    Op.BACKCHANNEL_CTL: Operation(sessions.backchannel_control, session_wire.Callback),
    Op.BIND_CONN_TO_SESSION: _sessionless(sessions.bind_connection, session_wire.Binding),
    Op.CLONE: Operation(data.clone, data_wire.CloneArgs, since=2, busy=Status.LOCKED),
    Op.CLOSE: Operation(opens.close, open_wire.CloseArgs),
    Op.COMMIT: Operation(data.commit, data_wire.CommitArgs),
    Op.COPY: Operation(data.copy, data_wire.CopyArgs, since=2, busy=Status.LOCKED),
    Op.CREATE: Operation(names.create, name_wire.CreateArgs, busy=Status.EXIST),
    Op.CREATE_SESSION: _sessionless(sessions.create_session, session_wire.CreateSessionArgs),
    Op.DEALLOCATE: Operation(data.deallocate, data_wire.RangeArgs, since=2, busy=Status.LOCKED),
    Op.DESTROY_CLIENTID: _sessionless(sessions.destroy_client, session_wire.DestroyClientArgs),
    Op.DESTROY_SESSION: _sessionless(sessions.destroy_session, session_wire.DestroySessionArgs),
    Op.EXCHANGE_ID: _sessionless(sessions.exchange_id, session_wire.ExchangeIdArgs),
    Op.FREE_STATEID: Operation(opens.free_stateid, basics.StateId),
    Op.GETATTR: Operation(metadata.get_attributes, files.AttributeMask),
    Op.GETFH: Operation(filehandles.get, Void),
    Op.GETXATTR: Operation(xattrs.get, files.Name, since=2),
    Op.LINK: Operation(names.link, files.Name, busy=Status.FILE_OPEN),
    Op.LISTXATTRS: Operation(xattrs.list_names, xattr_wire.ListArgs, since=2),
    Op.LOCK: Operation(locks.lock, lock_wire.LockArgs),
    Op.LOCKT: Operation(locks.test, lock_wire.LockTestArgs),
    Op.LOCKU: Operation(locks.unlock, lock_wire.UnlockArgs),
    Op.LOOKUP: Operation(filehandles.lookup, files.Name),
    Op.LOOKUPP: Operation(filehandles.lookup_parent, Void),
    Op.NVERIFY: Operation(metadata.verify_different, basics.Attributes),
    Op.OPEN: Operation(opens.open_file, open_wire.OpenArgs, busy=Status.SHARE_DENIED),
    Op.OPEN_DOWNGRADE: Operation(opens.downgrade, open_wire.DowngradeArgs),
    Op.PUTFH: Operation(filehandles.put, files.Handle),
    Op.PUTPUBFH: Operation(filehandles.put_root, Void),
    Op.PUTROOTFH: Operation(filehandles.put_root, Void),
    Op.READ: Operation(data.read, data_wire.ReadArgs, busy=Status.LOCKED),
    Op.READDIR: Operation(readdir.read_directory, files.ReadDirArgs),
    Op.READLINK: Operation(names.read_link, Void),
    Op.READ_PLUS: Operation(data.read_plus, data_wire.ReadArgs, since=2, busy=Status.LOCKED),
    Op.RECLAIM_COMPLETE: Operation(sessions.reclaim_complete, session_wire.ReclaimCompleteArgs),
    Op.REMOVE: Operation(names.remove, files.Name, busy=Status.FILE_OPEN),
    Op.REMOVEXATTR: Operation(xattrs.remove, files.Name, since=2),
    Op.RENAME: Operation(names.rename, name_wire.RenameArgs, busy=Status.FILE_OPEN),
    Op.RESTOREFH: Operation(filehandles.restore, Void),
    Op.SAVEFH: Operation(filehandles.save, Void),
    Op.SECINFO: Operation(filehandles.secinfo, files.Name),
    Op.SECINFO_NO_NAME: Operation(filehandles.secinfo_no_name, files.SecinfoNoNameArgs),
    Op.SEEK: Operation(data.seek, data_wire.SeekArgs, since=2, busy=Status.LOCKED),
    Op.SEQUENCE: Operation(sessions.sequence, session_wire.SequenceArgs),
    Op.SETATTR: Operation(
        metadata.set_attributes,
        files.SetAttrArgs,
        failure=files.AttributeMask([]),
        busy=Status.LOCKED,
    ),
    Op.SETXATTR: Operation(xattrs.put, xattr_wire.SetArgs, since=2),
    Op.TEST_STATEID: Operation(opens.test_stateids, open_wire.StateIds),
    Op.VERIFY: Operation(metadata.verify, basics.Attributes),
    Op.WRITE: Operation(data.write, data_wire.WriteArgs, busy=Status.LOCKED),
}
