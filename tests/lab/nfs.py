"""The demo's NFS client, widened to all that tests ask of a server."""

from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from gateway.harness.nfs_session import NfsSession, Step, User
from gateway.harness.nfs_user import NfsUser
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, data, files, locks, names, opens, sessions, xattrs
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.rpc import xdr
from gateway.rpc.xdr import U32, U64

SYS, KRB5, KRB5I, KRB5P = 1, 390003, 390004, 390005


class Session(NfsSession):
    """An NFS session that can use RPCSEC_GSS too."""

    results = {
        **NfsSession.results,
        Op.ACCESS: files.AccessResult,
        Op.BIND_CONN_TO_SESSION: sessions.BindConnToSession,
        Op.OPEN_DOWNGRADE: basics.StateId,
        Op.SETATTR: files.AttributeMask,
        Op.TEST_STATEID: opens.Statuses,
        Op.COMMIT: data.CommitResult,
        Op.COPY: data.CopyResult,
        Op.CREATE: names.CreateResult,
        Op.GETXATTR: xattrs.Value,
        Op.LISTXATTRS: xattrs.ListResult,
        Op.READ_PLUS: data.ReadPlusResult,
        Op.READLINK: names.LinkTarget,
        Op.RENAME: names.RenameResult,
        Op.SEEK: data.SeekResult,
        Op.WRITE: data.WriteResult,
        **dict.fromkeys((Op.LOCK, Op.LOCKU), basics.StateId),
        **dict.fromkeys((Op.LINK, Op.REMOVE, Op.REMOVEXATTR, Op.SETXATTR), basics.ChangeInfo),
    }

    def _result(self, op, reader):
        if op in (Op.SECINFO, Op.SECINFO_NO_NAME):
            return SimpleNamespace(flavors=[_flavor(reader) for _ in range(reader.word())])
        return super()._result(op, reader)

    def exchange(self, user, arguments):
        """A user of tests.lab.gss frames their own calls."""
        if isinstance(user, User):
            return super().exchange(user, arguments)
        return user.exchange(self, arguments)


def _flavor(reader):
    """Kerberos has a number for each service (RFC 2623 4.2)."""
    if (number := reader.word()) != 6:
        return number
    assert (reader.opaque().hex(), reader.word()) == ("2a864886f712010202", 0)
    return KRB5 + reader.word() - 1


def _typed(kind, names):
    return {Attr[name]: kind for name in names.split()}


class Client(NfsUser):
    """One user's operations in a session."""

    attribute_types = {
        **_typed(U32, "TYPE MODE NUMLINKS LEASE_TIME RDATTR_ERROR CHANGE_ATTR_TYPE"),
        **_typed(U64, "CHANGE SIZE FILEID MOUNTED_ON_FILEID SPACE_TOTAL SPACE_AVAIL SPACE_USED"),
        **_typed(bool, "HIDDEN SYSTEM ARCHIVE OFFLINE"),
        **_typed(bool, "UNCACHEABLE_FILE_DATA UNCACHEABLE_DIRENT_METADATA"),
        **_typed(bytes, "OWNER OWNER_GROUP FILEHANDLE"),
        **_typed(basics.Time, "TIME_CREATE TIME_MODIFY TIME_ACCESS TIME_METADATA"),
        **_typed(basics.Time | None, "TIME_ACCESS_SET TIME_MODIFY_SET"),
        Attr.MODE_UMASK: basics.ModeAndUmask,
        Attr.SUPPORTED_ATTRS: basics.Bitmap,
        Attr.ACL: list[basics.Ace],
        Attr.DACL: basics.Acl41,
    }

    def get(self, where, attribute):
        return self.attributes(where, attribute)[attribute]

    def encode(self, values):
        packed = b"".join(xdr.encode(values[n], self.attribute_types[n]) for n in sorted(values))
        return basics.Fattr(basics.bitmap_of(basics.bits_of(values)), packed)

    def set(self, where, values, stateid=basics.ANONYMOUS_STATEID):
        return self.call(where, Step(Op.SETATTR, files.SetAttrArgs(stateid, self.encode(values))))

    def access(self, where):
        return self.call(where, Step(Op.ACCESS, files.AccessArgs(0x3F))).allowed

    def create(self, path, mode=0o644, how=None, access=opens.SHARE_BOTH, deny=0):
        """OPEN with create, guarded unless `how` says otherwise. Returns the stateid."""
        folder, name = _split(path)
        how = how or opens.Guarded(self.encode({Attr.MODE: mode}))
        owner = basics.StateOwner(self.session.client_id, b"%d" % self.user.uid)
        arguments = opens.OpenArgs(0, access, deny, owner, how, opens.ClaimNull(name))
        return self.call(folder, Step(Op.OPEN, arguments)).stateid

    def write(self, where, stateid, content, offset=0, stable=data.FILE_SYNC):
        return self.call(where, Step(Op.WRITE, data.WriteArgs(stateid, offset, stable, content)))

    def commit(self, where):
        return self.call(where, Step(Op.COMMIT, data.CommitArgs(0, 0))).verifier

    def put(self, path, content, mode=0o644):
        """Create or truncate, write and close, as a shell's > does."""
        how = opens.Unchecked(self.encode({Attr.MODE: mode, Attr.SIZE: 0}))
        stateid = self.create(path, how=how, access=opens.SHARE_WRITE)
        handle = self.handle(path)
        self.write(handle, stateid, content)
        self.close(handle, stateid)

    def make(self, path, what=None, mode=0o755):
        """CREATE; a directory unless `what` says otherwise."""
        folder, name = _split(path)
        arguments = names.CreateArgs(
            what or names.Directory(), name, self.encode({Attr.MODE: mode})
        )
        return self.call(folder, Step(Op.CREATE, arguments))

    def remove(self, path):
        folder, name = _split(path)
        return self.call(folder, Step(Op.REMOVE, files.Name(name)))

    def rename(self, old, new):
        (source, old_name), (target, new_name) = _split(old), _split(new)
        return self.between(source, target, Step(Op.RENAME, names.RenameArgs(old_name, new_name)))

    def link(self, existing, new):
        folder, name = _split(new)
        return self.between(existing, folder, Step(Op.LINK, files.Name(name)))

    def between(self, saved, current, step):
        put = Step(Op.PUTFH, files.Handle(self.handle(current)))
        return self.call(saved, Step(Op.SAVEFH), put, step)

    def lock(
        self, where, open_stateid, offset, length, kind=locks.WRITE, owner=b"l", reclaim=False
    ):
        """Returns the lock stateid."""
        locker = locks.OpenToLockOwner(0, open_stateid, 0, basics.StateOwner(0, owner))
        return self.call(
            where, Step(Op.LOCK, locks.LockArgs(kind, reclaim, offset, length, locker))
        )

    def unlock(self, where, lock_stateid, offset, length):
        arguments = locks.LockuArgs(locks.WRITE, 0, lock_stateid, offset, length)
        return self.call(where, Step(Op.LOCKU, arguments))


def _split(path):
    folder, _, name = path.rpartition("/")
    return folder, name.encode()


@contextmanager
def fails_with(status):
    with pytest.raises(NfsError) as caught:
        yield
    assert caught.value.status.name == status.name


def outcome(action, *arguments):
    """What the action returns, or else the status that it fails with."""
    try:
        return action(*arguments)
    except NfsError as error:
        return error.status


def status_of(action, *arguments):
    result = outcome(action, *arguments)
    return result if isinstance(result, Status) else Status.OK
