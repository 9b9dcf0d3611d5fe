"""Changing a share over SMB, with a client that is not ours."""

import itertools
import struct

from impacket import smb3structs

from gateway.acl import descriptor, rights, sid
from gateway.acl.descriptor import Ace, Descriptor
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.harness.smb_admin import SmbAdmin, account_sids
from gateway.harness.smb_user import split_share
from tests.lab.member import DOMAIN, WORKGROUP

_WELL_KNOWN = {
    "everyone": sid.EVERYONE,
    "authenticated": sid.AUTHENTICATED_USERS,
    "owner-rights": sid.OWNER_RIGHTS,
    "creator": sid.CREATOR_OWNER,
}
_MASKS = {"r": rights.READ | rights.RUN, "m": rights.MODIFY, "f": rights.ALL}
INHERITABLE = descriptor.OBJECT_INHERIT | descriptor.CONTAINER_INHERIT
_numbers = itertools.count()


def sids_of(samba):
    return DOMAIN["sids"] if DOMAIN else account_sids(samba)


class Admin(SmbAdmin):
    """The service account's own SMB connection, and the share's files on disk."""

    def __init__(self, samba, sids=None, **where):
        super().__init__(samba, **{"domain": WORKGROUP} | where)
        # Samba hangs up on a connection that has no share for a minute.
        self.connection.connectTree("IPC$")
        self.samba = samba
        self.sids = (sids or sids_of(samba)) | _WELL_KNOWN

    def acl(self, text, owner=SERVICE_ACCOUNT, group="staff", flags=0):
        """From words like `alice`, `staff:m` and `-bob:f`: read, modify, full; a minus denies."""
        entries = []
        for word in text.split():
            who, _, level = word.removeprefix("-").partition(":")
            kind = descriptor.DENY if word.startswith("-") else descriptor.ALLOW
            entries.append(Ace(kind, flags, _MASKS[level or "r"], self.sids.get(who, who)))
        return Descriptor(self.sids[owner], self.sids.get(group, group), tuple(entries))

    def new_folder(self, share="abe", acl="everyone", **how):
        """Makes a folder that everyone may read. Its path is the same over NFS and SMB."""
        path = f"/{share}/t{next(_numbers)}"
        if share == "posix":
            self.on_disk(path).mkdir()
            self.on_disk(path).chmod(0o755)
        else:
            self.make_directory(path, self.acl(acl, **how))
        return path

    def on_disk(self, path):
        return self.samba.root / path.lstrip("/")

    def descriptor(self, path):
        with self.opened(path, rights.READ_CONTROL) as (tree, handle):
            server = self.connection.getSMBServer()
            raw = server.queryInfo(tree, handle, b"", smb3structs.SMB2_0_INFO_SECURITY, 0, 7)
        return Descriptor.unpack(raw)

    def short_name(self, path):
        with self.opened(path, rights.READ_ATTRIBUTES) as (tree, handle):
            raw = self.connection.getSMBServer().queryInfo(tree, handle, fileInfoClass=21)
        return raw[4:].decode("utf-16-le")

    def rename(self, old, new, replace=False):
        name = split_share(new)[1].strip("/").replace("/", "\\").encode("utf-16-le")
        self._set(old, rights.DELETE, 10, struct.pack("<?15xI", replace, len(name)) + name)

    def remove(self, path):
        self._set(path, rights.DELETE, 13, b"\1")

    def set_basics(self, path, attributes=0, created=0, modified=0):
        """The times are in seconds since 1970."""
        times = ((time + 11_644_473_600) * 10**7 if time else 0 for time in (created, modified))
        self._set(path, rights.WRITE_ATTRIBUTES, 4, struct.pack("<Q8xQ8xI4x", *times, attributes))

    def try_lock(self, opened, offset, length, flags=0x12):
        """Lock a range of what `opened` gave, at once: 0x12 exclusive, 0x11 shared; 4 unlocks."""
        tree, handle = opened
        server = self.connection.getSMBServer()
        packet = server.SMB_PACKET()
        packet["Command"], packet["TreeID"] = smb3structs.SMB2_LOCK, tree
        packet["Data"] = struct.pack("<HH4x16sQQI4x", 48, 1, handle, offset, length, flags)
        return server.recvSMB(server.sendSMB(packet))["Status"] == 0

    def _set(self, path, access, info_class, data):
        with self.opened(path, access) as (tree, handle):
            self.connection.getSMBServer().setInfo(tree, handle, data, fileInfoClass=info_class)
