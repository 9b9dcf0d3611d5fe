"""A small tree of alice's, its forbidden twin, and what an SMB user does with the two."""

import os
from pathlib import Path

from impacket.nt_errors import (
    STATUS_ACCESS_DENIED,
    STATUS_DELETE_PENDING,
    STATUS_OBJECT_NAME_COLLISION,
    STATUS_SHARING_VIOLATION,
)
from impacket.smb3 import SessionError as RequestError
from impacket.smbconnection import SessionError

from gateway.database.records import Kind
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.store.encoding.special_files import SpecialFile
from tests.lab import site

SECRET = b"SECRET"
# Shows in a listing's attributes.
SECRET_SIZE = 54321
_ACL = "security.NTACL"
_REFUSALS = (
    STATUS_OBJECT_NAME_COLLISION,
    STATUS_ACCESS_DENIED,
    STATUS_DELETE_PENDING,
    STATUS_SHARING_VIOLATION,
)


def content(name, is_secret):
    text = SECRET if is_secret else b"hers"
    if name == "link":
        return SpecialFile(Kind.SYMLINK, text).content
    return text.ljust(SECRET_SIZE * is_secret)


class Stage:
    """The folder in which scenes are built.

    Builds on the server's disk, which is many times quicker than over SMB.
    """

    def __init__(self, admin, share):
        self.admin, self.is_posix = admin, share == "posix"
        self.path = admin.new_folder(share)
        self.descriptors = {who: admin.acl(f"{who}:f", who) for who in ("alice", "bob")}
        self.descriptors[SERVICE_ACCOUNT] = admin.acl("alice:m")
        self._stored = {}
        for who in () if self.is_posix else self.descriptors:
            admin.write(f"{self.path}/{who}", b"", self.descriptors[who])
            self._stored[who] = os.getxattr(admin.on_disk(f"{self.path}/{who}"), _ACL)

    def make(self, path, who, is_secret=False):
        disk = self.admin.on_disk(path)
        if disk.name in ("f", "g", "link", SECRET.decode()):
            disk.write_bytes(content(disk.name, is_secret))
            os.setxattr(disk, "user.x", SECRET if is_secret else b"hers")
        else:
            disk.mkdir()
        if self.is_posix:
            os.chown(disk, site.UIDS[who], site.UIDS[who])
            disk.chmod(0o1777 if who == SERVICE_ACCOUNT else 0o700)
        else:
            disk.chmod(0o777 if disk.is_dir() else 0o666)  # As Samba would make it.
            os.setxattr(disk, _ACL, self._stored[who])


class Scene:
    """One tree for one race.

    alice works in top/dir. Nothing in twin/dir or in loose is for her.
    """

    def __init__(self, stage, number, subject):
        self._stage, self._admin, self._subject = stage, stage.admin, subject
        self._base = base = f"{stage.path}/{number}"
        self.dir, self.other = f"{base}/top/dir", f"{base}/other"
        self._forbidden, self._last = [], []
        self.harm = []
        for path in (base, f"{base}/top", self.dir, self.other):
            stage.make(path, SERVICE_ACCOUNT)  # She may add to these, and remove only her own.
        stage.make(f"{self.other}/f", "alice")
        for path in ("twin", "twin/dir", "loose", f"twin/dir/{SECRET.decode()}"):
            stage.make(f"{base}/{path}", "bob")
        for name in {subject, "g"} - {"new"}:
            stage.make(f"{self.dir}/{name}", "alice")
            # On a POSIX share a closed folder is all the protection that a file needs.
            stage.make(f"{base}/twin/dir/{name}", "alice" if stage.is_posix else "bob", True)
            stage.make(f"{base}/loose/{name}", "bob", True)
            self._forbid(f"{base}/twin/dir/{name}", f"{base}/loose/{name}")
        self._forbid(f"{base}/twin/dir")
        self._last = self._states()

    def change(self, how):
        """The server may refuse, as it does while the gateway holds what is to be changed."""
        self._look()
        try:
            how(self)
        except (SessionError, RequestError) as error:
            if error.error not in _REFUSALS:
                raise
        self._last = self._states()

    def close(self):
        self._look()
        for descriptor in self._forbidden:
            os.close(descriptor)

    def swap(self):
        self._swap(f"{self.dir}/{self._subject}", f"{self._base}/loose/{self._subject}")

    def replace(self):
        name = self._subject
        self._admin.rename(f"{self._base}/loose/{name}", f"{self.dir}/{name}", replace=True)

    def remake(self):
        path = f"{self.dir}/{self._subject}"
        if self._admin.on_disk(path).exists():
            self._admin.remove(path)
            if self._subject == "sub":
                self._admin.make_directory(path)
            else:
                self._admin.write(path, content(self._subject, True))
            self.tighten()

    def tighten(self):
        path = f"{self.dir}/{self._subject}"
        if self._admin.on_disk(path).exists():
            self._admin.secure(path, self._stage.descriptors["bob"])
            self._forbid(path)

    def swap_folder(self):
        self._swap(self.dir, f"{self._base}/twin/dir")

    def swap_above(self):
        self._swap(f"{self._base}/top", f"{self._base}/twin")

    def close_folder(self):
        """It becomes bob's, who then puts something there."""
        self._admin.secure(self.dir, self._stage.descriptors["bob"])
        self._admin.rename(f"{self._base}/loose/g", f"{self.dir}/{SECRET.decode()}")

    def replace_folder(self):
        """Only an empty folder can be replaced."""
        for name in _names(self._admin.on_disk(self.dir)):
            self._admin.rename(f"{self.dir}/{name}", f"{self._base}/top/{name}")
        self._admin.rename(f"{self._base}/twin/dir", self.dir, replace=True)

    def swap_target(self):
        self._swap(f"{self.dir}/g", f"{self._base}/loose/g")

    def replace_target(self):
        self._admin.rename(f"{self._base}/loose/g", f"{self.dir}/g", replace=True)

    def take_name(self):
        self._admin.rename(f"{self._base}/loose/g", f"{self.dir}/new", replace=True)

    def _swap(self, one, other):
        if self._admin.on_disk(one).exists():
            self._admin.rename(one, f"{self._base}/aside")
            self._admin.rename(other, one)
            self._admin.rename(f"{self._base}/aside", other)

    def _forbid(self, *paths):
        self._forbidden += (os.open(self._admin.on_disk(path), os.O_PATH) for path in paths)

    def _look(self):
        for before, now in zip(self._last, self._states(), strict=True):
            self.harm += (
                f"{key} of {before['place'].name}" for key in now if now[key] != before[key]
            )

    def _states(self):
        return [_state(Path(f"/proc/self/fd/{number}")) for number in self._forbidden]


def _names(folder):
    return sorted(path.name for path in folder.iterdir())


def _state(path):
    stat = path.stat()
    state = {
        "place": path.readlink(),
        "rights": (stat.st_mode, stat.st_uid, stat.st_gid),
        "xattrs": {name: os.getxattr(path, name) for name in os.listxattr(path)},
    }
    if path.is_dir():
        return state | {"names": _names(path)}
    return state | {"data": path.read_bytes(), "links": stat.st_nlink, "time": stat.st_mtime_ns}
