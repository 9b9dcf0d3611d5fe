"""Building a tree over SMB, as an administrator would."""

import contextlib
from collections.abc import Iterator
from typing import Any

from impacket import smb3structs
from impacket.smbconnection import SMBConnection

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import Sid
from gateway.harness.samba import SERVICE_ACCOUNT, PrivateSamba
from gateway.harness.smb_user import split_share
from gateway.smb.wire.requests import OWNER_GROUP_DACL, SHARE_ALL


class SmbAdmin:
    """File operations as the service account, through impacket. Paths begin with the share."""

    def __init__(self, samba: PrivateSamba, host: str = "127.0.0.1", domain: str = "") -> None:
        self.connection = SMBConnection("LAB", host, sess_port=samba.port)
        self.connection.login(SERVICE_ACCOUNT, samba.password, domain)
        self._trees: dict[str, int] = {}

    def close(self) -> None:
        self.connection.close()

    def make_directory(self, path: str, descriptor: Descriptor | None = None) -> None:
        with self.opened(
            path, rights.ALL, smb3structs.FILE_CREATE, smb3structs.FILE_DIRECTORY_FILE
        ):
            pass
        if descriptor:
            self.secure(path, descriptor)

    def write(self, path: str, data: bytes, descriptor: Descriptor | None = None) -> None:
        with self.opened(path, rights.WRITE, smb3structs.FILE_OVERWRITE_IF) as (tree, handle):
            if data:
                self.connection.writeFile(tree, handle, data)
        if descriptor:
            self.secure(path, descriptor)

    def secure(self, path: str, descriptor: Descriptor) -> None:
        with self.opened(path, rights.WRITE_DAC | rights.WRITE_OWNER) as (tree, handle):
            self.connection.getSMBServer().setInfo(
                tree,
                handle,
                descriptor.pack(),
                smb3structs.SMB2_0_INFO_SECURITY,
                0,
                OWNER_GROUP_DACL,
            )

    @contextlib.contextmanager
    def opened(
        self,
        path: str,
        access: int,
        disposition: int = smb3structs.FILE_OPEN,
        options: int = 0,
        share_mode: int = SHARE_ALL,
    ) -> Iterator[tuple[int, Any]]:
        share, rest = split_share(path)
        if share not in self._trees:
            self._trees[share] = self.connection.connectTree(share)
        tree = self._trees[share]
        handle = self.connection.createFile(tree, rest, access, share_mode, options, disposition)
        try:
            yield tree, handle
        finally:
            self.connection.closeFile(tree, handle)


def account_sids(samba: PrivateSamba) -> dict[str, Sid]:
    """The SID of each user and mapped group."""
    sids = {}
    for block in samba.run("pdbedit", "--list", "--verbose").split("Unix username:")[1:]:
        sids[block.split()[0]] = Sid(block.partition("User SID:")[2].split()[0])
    for line in samba.run("net", "groupmap", "list").splitlines():
        name, _, rest = line.partition(" (")
        sids[name] = Sid(rest.partition(")")[0])
    return sids
