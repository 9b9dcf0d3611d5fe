"""Finding the share, and the directory in it, behind an NFS path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from gateway.api import admin_pb2
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint, ShareAddress, parse_share
from gateway.store.encoding.names import to_smb
from gateway.verify.entry import EntryPath


@dataclass(frozen=True, slots=True)
class Target:
    """The share to compare with, and the directory to start at."""

    share: ShareAddress
    must_encrypt: bool
    top: EntryPath


def find_target(path: str, exports: Sequence[admin_pb2.Export], server: Endpoint | None) -> Target:
    wanted = PurePosixPath(path)
    if ".." in wanted.parts:
        raise SetupError(f"{path} has .. in it", "name the folder directly")
    holders = [export for export in exports if wanted.is_relative_to(export.path)]
    if not holders:
        known = ", ".join(export.path for export in exports)
        raise SetupError(f"{path} is in no export", f"give a folder in one of {known}")
    export = max(holders, key=lambda export: len(export.path))
    share = parse_share(export.share)
    smb_names = tuple(map(to_smb, wanted.relative_to(export.path).parts))
    top = EntryPath(str(wanted), smb_names, str(wanted))
    return Target(replace(share, server=server or share.server), export.encrypt, top)
