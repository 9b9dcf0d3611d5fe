"""What three people do on a share, through NFS or over SMB, with every answer written down."""

import os
import random
from contextlib import ExitStack, closing

from impacket import smb3, smb3structs
from impacket.smbconnection import SessionError, SMBConnection

from gateway.acl import rights
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Status
from gateway.smb.status import NtStatus
from tests.lab import site
from tests.lab.member import WORKGROUP

FOLDERS = ("", "/team", "/team/inner", "/closed")
FILES = ("/a", "/b", "/desktop.ini", "/.DS_Store", "/team/c", "/team/inner/d", "/closed/e")
# The last two lead out of the share, and nowhere.
LINKS = {"/to-file": "team/c", "/team/to-folder": "../closed", "/out": None, "/lost": "missing"}
_REFUSALS = (Status.ACCESS, Status.PERM, Status.NOENT, Status.NOTEMPTY, Status.EXIST, Status.ROFS)
_SMB_REFUSALS = (
    NtStatus.ACCESS_DENIED, NtStatus.OBJECT_NAME_NOT_FOUND, NtStatus.OBJECT_PATH_NOT_FOUND,
    NtStatus.DIRECTORY_NOT_EMPTY, NtStatus.OBJECT_NAME_COLLISION, NtStatus.CANNOT_DELETE,
    NtStatus.STOPPED_ON_SYMLINK, NtStatus.BAD_NETWORK_NAME,
)  # fmt: skip


def fill(top, outside, seed):
    """Make a tree on the server's disk. The same seed gives the same owners and modes.

    It has symlinks if there is a file `outside` the share for one to lead to.
    """
    rng = random.Random(seed)
    uids = [0, *(site.UIDS[name] for name in (*site.PEOPLE, "dave"))]
    gids = [site.user("alice").gids[0], *(group.gid for group in site.GROUPS.values())]
    for path in (*FOLDERS, *FILES):
        found = top / path.lstrip("/")
        if path in FOLDERS:
            found.mkdir()
            modes = [0o777, 0o775, 0o2775, 0o1777] + [0o770, 0o755, 0o750, 0o700] * bool(path)
        else:
            found.write_text(path)
            modes = [0o666, 0o664, 0o660, 0o644, 0o640, 0o600, 0o444, 0o755]
        os.chown(found, rng.choice(uids), rng.choice(gids))
        found.chmod(rng.choice(modes))
    for path, target in LINKS.items() if outside else ():
        (top / path.lstrip("/")).symlink_to(target or outside)


def work(people):
    """`people` are `ByNfs` or `BySmb`, by name. Gives (who, what, path) with each answer."""
    answers = {}

    def everybody(what, paths):
        for name, person in people.items():
            for path in (path.replace("NAME", name) for path in paths):
                answers[len(answers), name, what, path] = person.attempt(what, path)

    def made_by_all(paths):
        return [path.replace("NAME", name) for path in paths for name in people]

    files, places = (*FILES, "/to-file", "/out", "/team/to-folder/e"), FOLDERS[:3]
    new_files, new_folders = ([f"{place}/NAME{end}" for place in places] for end in (".txt", ".d"))
    everybody("listing", (*FOLDERS, "/team/to-folder"))
    everybody("contents", files)
    everybody("write", files)
    everybody("create", [*new_files, "/team/.DS_Store"])
    everybody("mkdir", new_folders)
    for what in ("contents", "write"):
        everybody(what, made_by_all(new_files))
    everybody("create", [f"{folder}/NAME.txt" for folder in made_by_all(new_folders[:2])])
    everybody("listing", made_by_all(new_folders[:2]))
    everybody("contents", [f"/{one}.d/{other}.txt" for one in people for other in people])
    everybody("remove", [*reversed(made_by_all(new_files)), *FILES[1:]])
    everybody("rmdir", made_by_all(new_folders[1:]))
    everybody("listing", FOLDERS)
    return answers


class ByNfs:
    """One person's steps through the gateway. A refused one gives None."""

    def __init__(self, client, top):
        self._client, self._top = client, top

    def attempt(self, what, path):
        try:
            found = getattr(self, what)(self._top + path)
        except NfsError as error:
            if error.status not in _REFUSALS:
                error.add_note(f"at {what} {self._top}{path}")
                raise
            return None
        return found if what in ("listing", "contents") else True

    def listing(self, path):
        return self._client.listing(path)

    def contents(self, path):
        return self._client.contents(path)

    def write(self, path):
        self._write(path, self._client.open(path, opens.SHARE_BOTH))

    def create(self, path):
        self._write(path, self._client.create(path, access=opens.SHARE_WRITE))

    def mkdir(self, path):
        self._client.make(path)

    def remove(self, path):
        self._client.remove(path)

    rmdir = remove

    def _write(self, path, stateid):
        try:
            self._client.write(path, stateid, b"!")
        finally:
            self._client.close(path, stateid)


class BySmb:
    """The same through impacket. With no name it is a guest."""

    def __init__(self, samba, name, share, top="", dialect=smb3structs.SMB2_DIALECT_21):
        self._smb = SMBConnection("LAB", "127.0.0.1", None, samba.port, preferredDialect=dialect)
        self._smb.login(name, site.PASSWORD if name else "", WORKGROUP if name else "")
        self._share, self._top, self._tree = share, top, None

    def close(self):
        self._smb.close()

    def attempt(self, what, path):
        try:
            self._tree = self._tree or self._smb.connectTree(self._share)
            found = getattr(self, what)(self._top + path)
        except SessionError as error:
            if error.getErrorCode() not in _SMB_REFUSALS:
                error.add_note(f"at {what} {path} on {self._share}")
                raise
            return None
        return found if what in ("listing", "contents") else True

    def listing(self, path):
        found = self._smb.listPath(self._share, f"{path}/*")
        names = (one.get_longname() + "/" * bool(one.is_directory()) for one in found)
        return sorted(name for name in names if name not in ("./", "../"))

    def contents(self, path):
        return self._with_file(path, rights.READ_DATA, self._smb.readFile)

    def write(self, path):
        self._with_file(path, rights.READ_DATA | rights.WRITE_DATA, self._write)

    def create(self, path):
        self._with_file(path, rights.WRITE_DATA, self._write, smb3structs.FILE_CREATE)

    def mkdir(self, path):
        how = smb3structs.FILE_CREATE, smb3structs.FILE_DIRECTORY_FILE
        self._with_file(path, rights.READ_DATA, None, *how)  # As Windows asks.

    def remove(self, path):
        self._with_file(path, rights.DELETE, self._delete, options=0)

    rmdir = remove

    def _write(self, tree, handle):
        self._smb.writeFile(tree, handle, b"!")

    def _delete(self, tree, handle):
        try:
            self._smb.getSMBServer().setInfo(tree, handle, b"\1", fileInfoClass=13)
        except smb3.SessionError as error:
            raise SessionError(error.get_error_code()) from None

    def _with_file(
        self, path, access, action, disposition=smb3structs.FILE_OPEN,
        options=smb3structs.FILE_NON_DIRECTORY_FILE,
    ):  # fmt: skip
        access |= rights.READ_ATTRIBUTES * (access != rights.DELETE)
        handle = self._smb.createFile(self._tree, path, access, 7, options, disposition)
        try:
            return action and action(self._tree, handle)
        finally:
            self._smb.closeFile(self._tree, handle)  # Samba deletes here, and may still refuse.


def work_over_smb(samba, share, top, **how):
    with ExitStack() as stack:
        people = {name: BySmb(samba, name, share, top, **how) for name in site.PEOPLE}
        return work({name: stack.enter_context(closing(one)) for name, one in people.items()})


def compare(machine, shares, seed, **how):
    """Prepare Samba, and require that NFS then gives, and SMB still gives, what SMB gave before.

    Each of the three works in a copy of the same tree. Returns the answers by share.
    """
    samba, wrong = machine.samba, []

    def over_smb(share, copy):
        return work_over_smb(samba, share, f"/{copy}", **how)

    for share in shares:
        _fill_copies(machine, share, seed)
    before = {share: over_smb(share, "before") for share in shares}
    machine.said = machine.prepare_for_gateway()
    with machine.serving() as clients:
        for share in shares:
            people = {
                name: ByNfs(client, f"{machine.export_of(share, name)}/nfs")
                for name, client in zip(site.PEOPLE, clients, strict=True)
            }
            for way, answers in {"SMB": over_smb(share, "after"), "NFS": work(people)}.items():
                wrong += _differences(
                    f"{way} on [{share}]\n{samba.shares[share]}", answers, before[share]
                )
    assert not wrong, "\n".join(wrong)
    return before


def _fill_copies(machine, share, seed):
    (outside := machine.samba.root / f"outside-{share}").mkdir()
    outside.chmod(0o755)
    for number, top in enumerate(
        dict.fromkeys(machine.folder_of(share, one) for one in site.PEOPLE)
    ):
        if not top.exists():
            top.mkdir(parents=True)
            top.chmod(0o777)
        for copy in ("before", "after", "nfs"):
            (target := outside / f"{copy}{number}").write_text("outside")
            target.chmod(0o666)
            fill(top / copy, target, f"{seed} {share} {number}")


def _differences(heading, found, expected):
    lines = [
        f"  {step}: {found[step]}, but at first SMB gave {answer}"
        for step, answer in expected.items()
        if found[step] != answer
    ]
    return [heading, *lines] if lines else []
