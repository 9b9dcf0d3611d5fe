"""Recognising DFS links, which lead to other shares and are never followed."""

from gateway.common import dos
from gateway.common.errors import SetupError
from gateway.config.addresses import ShareAddress
from gateway.smb import files
from gateway.smb.status import NtStatus, StatusError
from gateway.smb.transport.tree import Tree
from gateway.smb.wire.info import FileInfo


def may_be_link(info: FileInfo) -> bool:
    """Return whether this may be a DFS link. Only its directory's listing gives the reparse tag."""
    return bool(info.attributes & dos.REPARSE_POINT) and info.is_directory


async def link_at(tree: Tree, path: str) -> FileInfo | None:
    """Return what its directory lists for a DFS link. None if the path is no link."""
    directory, _, name = path.rpartition("\\")
    _, listed = await files.find(tree, directory, name)
    return next((item.dfs_link for item in listed if item.dfs_link), None)


def remedy(target: str) -> str:
    return f"export {target or 'the share that it leads to'} instead"


async def require_no_link(tree: Tree, share: ShareAddress) -> None:
    """Raise SetupError if the path to an export's directory crosses a DFS link."""
    for depth in range(1, len(share.folder) + 1):
        path = "\\".join(share.folder[:depth])
        try:
            is_link = await link_at(tree, path) is not None
        except StatusError as error:
            is_link = error.status == NtStatus.PATH_NOT_COVERED
        if is_link:
            link = ShareAddress(share.server, share.name, share.folder[:depth])
            raise SetupError(
                f"{link} is a DFS link, which the gateway does not follow",
                remedy(await tree.referral(share.name, path)),
            )
