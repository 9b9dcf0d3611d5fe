"""The same changes made in two ways: through NFS, and over SMB with clients that are not ours.

Each change answers with an `Answer`. Paths begin below the root that the user was given.
"""

import io
from enum import Enum

from impacket import nt_errors, smb3structs
from impacket.smb3 import SessionError as RequestError
from impacket.smbconnection import SessionError, SMBConnection
from smb.smb_structs import OperationFailure

from gateway.acl import descriptor, nfs4, rights, sid
from gateway.acl.descriptor import Descriptor
from gateway.harness.smb_user import split_share
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import Admin

_AUTO_INHERIT_REQUIRED = 0x100  # Samba drops DACL_AUTO_INHERITED unless this comes with it.
_DACL_ONLY = 4
_TO_DELETE = rights.DELETE | rights.READ_ATTRIBUTES


class Answer(Enum):
    DONE = "done"
    REFUSED = "refused"
    EXISTS = "exists"
    NOT_EMPTY = "not empty"


_NFS_ANSWERS = {
    Status.ACCESS: Answer.REFUSED,
    Status.PERM: Answer.REFUSED,
    Status.EXIST: Answer.EXISTS,
    Status.NOTEMPTY: Answer.NOT_EMPTY,
}
_SMB_ANSWERS = {
    nt_errors.STATUS_ACCESS_DENIED: Answer.REFUSED,
    # Of a file that exists, where the kernel refuses the POSIX ACL below a Windows one.
    nt_errors.STATUS_OBJECT_NAME_NOT_FOUND: Answer.REFUSED,
    nt_errors.STATUS_OBJECT_NAME_COLLISION: Answer.EXISTS,
    nt_errors.STATUS_DIRECTORY_NOT_EMPTY: Answer.NOT_EMPTY,
}


def windows_acl(sids, entries, auto_inherited, owner=None):
    """From entries of the form (type, flags, mask, name)."""
    dacl = tuple(descriptor.Ace(*entry[:3], sids[entry[3]]) for entry in entries)
    automatic = descriptor.DACL_AUTO_INHERITED | _AUTO_INHERIT_REQUIRED
    control = descriptor.DACL_PRESENT | (automatic if auto_inherited else 0)
    return Descriptor(
        owner and sids[owner], owner and sid.member(sid.UNIX_GROUPS, 0), dacl, control
    )


class ThroughNfs:
    """Makes each change through the gateway."""

    def __init__(self, client, root):
        self.client = client
        self.root = root

    def attempt(self, change, *arguments):
        try:
            getattr(self, change)(*arguments)
        except NfsError as error:
            if error.status not in _NFS_ANSWERS:
                raise
            return _NFS_ANSWERS[error.status]
        return Answer.DONE

    def put(self, path, content):
        self.client.put(self.root + path, content)

    def write(self, path, offset, content):
        handle = self.client.handle(self.root + path)
        stateid = self.client.open(handle, opens.SHARE_BOTH)
        self.client.write(handle, stateid, content, offset)
        self.client.close(handle, stateid)

    def mkdir(self, path):
        self.client.make(self.root + path)

    def remove(self, path):
        self.client.remove(self.root + path)

    def rename(self, old, new):
        self.client.rename(self.root + old, self.root + new)

    rmdir = unlink = remove
    replace = rename

    def set_acl(self, path, entries, auto_inherited):
        acl = basics.Acl41(int(auto_inherited), [_nfs_entry(*entry) for entry in entries])
        self.client.set(self.root + path, {Attr.DACL: acl})


def _nfs_entry(kind, flags, mask, name):
    if name in site.GROUPS:
        return basics.Ace(kind, flags | nfs4.IDENTIFIER_GROUP, mask, b"%d" % site.GROUPS[name].gid)
    special = {"everyone": b"EVERYONE@", "creator": b"OWNER@", "owner-rights": b"S-1-3-4"}
    return basics.Ace(kind, flags, mask, special.get(name) or b"%d" % site.UIDS[name])


class SmbAccount(Admin):
    """One account's connections: pysmb, and impacket for what pysmb cannot do."""

    def __init__(self, samba, name, sids):
        self.samba = samba
        self.sids = sids
        self.pysmb = site.smb_user(samba, name)
        # impacket signs SMB 3 in pure Python, many times more slowly.
        self.connection = SMBConnection(
            "LAB", "127.0.0.1", sess_port=samba.port, preferredDialect=smb3structs.SMB2_DIALECT_21
        )
        self.connection.login(name, site.PASSWORD, site.WORKGROUP)
        self._trees = {}

    def close(self):
        self.pysmb.close()
        super().close()


class OverSmb:
    """Makes each change on the SMB server itself."""

    def __init__(self, person, root):
        self.person = person
        self.root = root
        self.pysmb = person.pysmb.connection

    def attempt(self, change, *arguments):
        try:
            return getattr(self, change)(*arguments) or Answer.DONE
        except OperationFailure as failure:
            return _SMB_ANSWERS[next(m.status for m in failure.smb_messages if m.status)]
        except SessionError as error:
            return _SMB_ANSWERS[error.getErrorCode()]
        except RequestError as error:
            return _SMB_ANSWERS[error.get_error_code()]

    def put(self, path, content):
        self.pysmb.storeFile(*self._at(path), io.BytesIO(content))

    def write(self, path, offset, content):
        self.pysmb.storeFileFromOffset(*self._at(path), io.BytesIO(content), offset)

    def mkdir(self, path):
        self.pysmb.createDirectory(*self._at(path))

    def remove(self, path):
        self.pysmb.deleteFiles(*self._at(path))
        return self._whether_gone(path)

    def unlink(self, path):
        """A symlink itself, which Windows asks for and pysmb does not."""
        how = smb3structs.FILE_OPEN_REPARSE_POINT | smb3structs.FILE_DELETE_ON_CLOSE
        with self.person.opened(self.root + path, _TO_DELETE, options=how):
            pass
        return self._whether_gone(path)

    def rmdir(self, path):
        self.pysmb.deleteDirectory(*self._at(path))
        return self._whether_gone(path)

    def rename(self, old, new):
        try:
            self.pysmb.rename(*self._at(old), self._at(new)[1])
        except OperationFailure:
            # pysmb also asks for SYNCHRONIZE, which a folder's DELETE_CHILD does not give.
            self.person.rename(self.root + old, self.root + new)

    def replace(self, old, new):
        # Windows wants the right to delete the target (MS-FSA 2.1.5.15.12). Samba does not ask.
        with self.person.opened(self.root + new, rights.DELETE):
            pass
        self.person.rename(self.root + old, self.root + new, replace=True)

    def set_acl(self, path, entries, auto_inherited):
        packed = windows_acl(self.person.sids, entries, auto_inherited).pack()
        with self.person.opened(self.root + path, rights.WRITE_DAC) as (tree, handle):
            server = self.person.connection.getSMBServer()
            server.setInfo(tree, handle, packed, smb3structs.SMB2_0_INFO_SECURITY, 0, _DACL_ONLY)

    def _at(self, path):
        return split_share(self.root + path)

    def _whether_gone(self, path):
        """Samba deletes on CLOSE, where the kernel may still refuse, and pysmb ignores that."""
        found = self.person.on_disk(self.root + path)
        if not found.exists():
            return Answer.DONE
        return Answer.NOT_EMPTY if found.is_dir() and any(found.iterdir()) else Answer.REFUSED
