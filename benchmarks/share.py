"""The Samba that is measured, and the folders on it."""

import os
import random
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gateway.acl.descriptor import Descriptor
from gateway.harness.samba import PrivateSamba
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin

SHARE = "abe"
# Of no account. Its last number is varied to make descriptors differ.
_STRANGER_RID = 0x7A7A7A7A
_STRANGER = f"S-1-5-21-1-2-3-{_STRANGER_RID}"


@dataclass(frozen=True)
class Folder:
    """A folder of numbered files.

    Alice is shown the files with even numbers, and bob the others.
    """

    name: str
    count: int

    def listing(self, user: str | None) -> dict[str, int]:
        """Names and sizes. None is a server that hides nothing."""
        numbers = range(self.count) if user is None else range(user == "bob", self.count, 2)
        return {_file_name(number): number % 64 for number in numbers}


class Share:
    """The measured share, with its folders of many files."""

    def __init__(self, samba: PrivateSamba, admin: Admin) -> None:
        self.samba = samba
        self.root: Path = admin.on_disk(SHARE)
        self.alices_acl: Descriptor = admin.acl("staff:m", owner="alice")
        self._admin = admin
        self._folders: dict[str, Folder] = {}

    def directory(self, name: str) -> Path:
        self._admin.make_directory(
            f"/{SHARE}/{name}", self._admin.acl("staff:m", flags=INHERITABLE)
        )
        (self.root / name).chmod(0o777)  # For Ganesha, which goes by the mode.
        return self.root / name

    def file(self, name: str, size: int) -> bytes:
        data = random.Random(name).randbytes(2**20 + 1) * (size // 2**20 + 1)
        self._admin.write(f"/{SHARE}/{name}", b"", self._admin.acl("staff:m"))
        (self.root / name).write_bytes(data[:size])
        os.sync()
        return data[:size]

    def folder(self, name: str, count: int, distinct: bool = False) -> Folder:
        """Filled on the disk, with copies of what Samba stored for two files made over SMB."""
        if name not in self._folders:
            directory = self.directory(name)
            patterns = [self._stored(directory, user, distinct) for user in ("alice", "bob")]
            for number in range(count):
                path = directory / _file_name(number)
                path.write_bytes(bytes(number % 64))
                for key, value in patterns[number % 2].items():
                    os.setxattr(path, key, _varied(value, number) if distinct else value)
            self._folders[name] = Folder(name, count)
            os.sync()
        return self._folders[name]

    def touch(self, folder: Folder, turn: int) -> dict[str, int]:
        """Write to one of alice's files over SMB. An odd turn gives it back its usual size."""
        size = 2 if turn % 2 else 100
        self._admin.write(f"/{SHARE}/{folder.name}/{_file_name(2)}", bytes(size))
        return {_file_name(2): size}

    def _stored(self, directory: Path, user: str, distinct: bool) -> dict[str, bytes]:
        pattern, others = directory / "pattern", f" {_STRANGER} {_STRANGER}:m" * distinct
        acl = self._admin.acl(f"{user}:m gateway:f{others}")
        self._admin.write(f"/{SHARE}/{directory.relative_to(self.root)}/pattern", b"", acl)
        stored = {key: os.getxattr(pattern, key) for key in os.listxattr(pattern)}
        pattern.unlink()
        return stored


@contextmanager
def running_share(root: Path) -> Iterator[Share]:
    shares = {SHARE: site.SHARES[SHARE]}
    with site.new_samba(root, shares).running() as samba, closing(Admin(samba)) as admin:
        yield Share(samba, admin)


def _file_name(number: int) -> str:
    return f"file-{number:07}.txt"


def _varied(descriptor: bytes, number: int) -> bytes:
    for rid in divmod(number, 100):
        descriptor = descriptor.replace(struct.pack("<I", _STRANGER_RID), struct.pack("<I", rid), 1)
    return descriptor
