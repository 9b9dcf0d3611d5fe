"""DFS links. Each is listed as a directory, as over SMB, but cannot be entered or changed."""

import logging

from cachetools import TTLCache

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.acl.sid import EVERYONE
from gateway.common.errors import Fault, FileError
from gateway.common.text import escape_controls
from gateway.smb import dfs, files
from gateway.smb.files import InfoAndDescriptor
from gateway.smb.status import NtStatus, StatusError
from gateway.smb.transport.connector import Connector
from gateway.smb.transport.tree import Tree
from gateway.store.errors import translated

log = logging.getLogger(__name__)

# A link has no ACL on Samba, which lists it for whoever may list its directory.
_LISTED_FOR_ALL = Descriptor(
    None, None, (Ace(ALLOW, 0, rights.READ | rights.TRAVERSE, EVERYONE),)
).pack()
_LISTED_FOR_NONE = Descriptor(None, None, ()).pack()
_LOG_AGAIN_SECONDS = 60
# Samba keeps a DFS link as a symlink, and from 4.22 says so if it follows none.
_AT_A_LINK = (NtStatus.PATH_NOT_COVERED, NtStatus.STOPPED_ON_SYMLINK)


async def inspect(tree: Tree, path: str) -> InfoAndDescriptor:
    """As `files.inspect`, but a DFS link is marked as one, even where it cannot be opened."""
    try:
        seen = await files.inspect(tree, path)
    except StatusError as error:
        if error.status not in _AT_A_LINK or not (link := await dfs.link_at(tree, path)):
            raise
        is_public = not tree.has_abe or await files.is_samba(tree)
        return InfoAndDescriptor(link, _LISTED_FOR_ALL if is_public else _LISTED_FOR_NONE)
    if dfs.may_be_link(seen.info) and await dfs.link_at(tree, path):
        return seen._replace(info=seen.info._replace(is_dfs_link=True))
    return seen


class DfsLinks:
    """Makes the error for an attempt to enter a DFS link, and logs where the link leads."""

    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._logged: TTLCache[str, str] = TTLCache(256, _LOG_AGAIN_SECONDS)

    async def refusal(self, path: str) -> FileError:
        """Return the error.

        Clients pass on no status that says more than NFS4ERR_IO, so it is logged.
        """
        server, share = self._connector.target.server, self._connector.target.share
        shown = escape_controls("/".join((f"smb://{server}", share, *path.split("\\"))))
        cause = f"{shown} is a DFS link, which the gateway does not follow"
        if path not in self._logged and len(self._logged) < self._logged.maxsize:
            self._logged[path] = cause
            with translated(path):
                target = await (await self._connector.tree()).referral(share, path)
            log.warning("%s; %s", cause, dfs.remedy(target))
        return FileError(Fault.IO, cause)
