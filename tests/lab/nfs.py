"""The demo's NFS client, widened to all that tests ask of a server."""

from contextlib import contextmanager

import pytest

from gateway.demo.nfs_session import NfsSession, Step
from gateway.demo.nfs_user import NfsUser
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, files, opens, sessions
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.rpc import xdr
from gateway.rpc.xdr import U32, U64


class Session(NfsSession):
    results = {
        **NfsSession.results,
        Op.ACCESS: files.AccessResult,
        Op.BIND_CONN_TO_SESSION: sessions.Binding,
        Op.OPEN_DOWNGRADE: basics.StateId,
        Op.SECINFO: files.SecinfoResult,
        Op.SECINFO_NO_NAME: files.SecinfoResult,
        Op.SETATTR: files.AttributeMask,
        Op.TEST_STATEID: opens.Statuses,
    }


def _typed(kind, names):
    return {Attr[name]: kind for name in names.split()}


class Client(NfsUser):
    attribute_types = {
        **_typed(U32, "TYPE MODE NUMLINKS LEASE_TIME RDATTR_ERROR CHANGE_ATTR_TYPE"),
        **_typed(U64, "CHANGE SIZE FILEID MOUNTED_ON_FILEID SPACE_TOTAL SPACE_AVAIL SPACE_USED"),
        **_typed(bool, "HIDDEN SYSTEM ARCHIVE OFFLINE"),
        **_typed(bool, "UNCACHEABLE_FILE_DATA UNCACHEABLE_DIRENT_METADATA"),
        **_typed(bytes, "OWNER OWNER_GROUP FILEHANDLE"),
        **_typed(basics.Time, "TIME_CREATE TIME_MODIFY TIME_ACCESS"),
        Attr.SUPPORTED_ATTRS: basics.Bitmap,
        Attr.ACL: list[basics.Ace],
        Attr.DACL: basics.Acl41,
    }

    def get(self, where, attribute):
        return self.attributes(where, attribute)[attribute]

    def encode(self, values):
        data = b"".join(xdr.encode(values[n], self.attribute_types[n]) for n in sorted(values))
        return basics.Attributes(basics.bitmap_of(basics.bits_of(values)), data)

    def set(self, where, values, stateid=basics.ANONYMOUS_STATEID):
        return self.call(where, Step(Op.SETATTR, files.SetAttrArgs(stateid, self.encode(values))))

    def access(self, where):
        return self.call(where, Step(Op.ACCESS, files.AccessArgs(0x3F))).allowed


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
