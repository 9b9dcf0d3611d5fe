"""Looking through a share's directory on this machine for modes that keep some users out.

With `ignore system acls` Samba shows only the Windows ACL, and makes every file open to all. Yet
the kernel still checks whatever mode a file has from elsewhere, for everyone but root.
"""

import errno
import os
import stat
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from gateway.setup.findings import Check

_MOST_ENTRIES = 100_000
_EFFECT = "only SMB users are held to modes on disk, as the service account acts as root"
_REMEDY = "put the same limits in the Windows ACLs, and confirm them with `abegate verify`"


def check_modes(check: Check, top: Path) -> bool:
    """Warn of modes on disk that keep users out. Returns whether there is nothing to report."""
    seen = 0
    try:
        for path, mode in islice(_entries(top.resolve(strict=True)), _MOST_ENTRIES):
            seen += 1
            if limit := _limit(path, mode):
                check.warn(f"{path} has {limit}, and {_EFFECT}", _REMEDY)
                return False
    except OSError as error:
        check.warn(f"{_EFFECT}; cannot look at {error.filename}: {error.strerror}", _REMEDY)
        return False
    if seen == _MOST_ENTRIES:
        check.warn(f"{_EFFECT}; the first {seen:,} entries of {top} are open to all", _REMEDY)
    return seen < _MOST_ENTRIES


def _entries(top: Path) -> Iterator[tuple[Path, int]]:
    """Yield the entries below a directory, those nearest the top first."""
    yield top, top.stat().st_mode
    folders = deque([top])
    while folders:
        for path in folders.popleft().iterdir():
            try:
                mode = path.lstat().st_mode
            except FileNotFoundError:
                continue
            if stat.S_ISDIR(mode):
                folders.append(path)
            if stat.S_ISDIR(mode) or stat.S_ISREG(mode):
                yield path, mode


def _limit(path: Path, mode: int) -> str | None:
    needed = 0o777 if stat.S_ISDIR(mode) else 0o666
    if mode & needed != needed or (stat.S_ISDIR(mode) and mode & stat.S_ISVTX):
        return f"mode {stat.S_IMODE(mode):04o}"
    try:
        return "a POSIX ACL" if "system.posix_acl_access" in os.listxattr(path) else None
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOENT):
            raise
        return None
