"""Several users create, chmod, rename and link at random, and SMB says what has come of it.

TREES=20 plays more rounds.
"""

import os
import random
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
from impacket.smbconnection import SessionError

from gateway.acl import descriptor, rights
from gateway.nfs.wire.numbers import Attr, Status
from gateway.smb.status import NtStatus
from tests.lab import site, twin
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import Client, status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

STEPS, MOST_FILES = 100, 20
# dave is in no group and no entry, so he is one of the others.
WATCHED = (*site.PEOPLE, "dave")
PROBES = {"read": rights.READ_DATA, "write": rights.WRITE_DATA, "edit": rights.WRITE_DAC}
TEAMS = ("staff:m carol", "alice:f eng:m", "-carol:f staff:f everyone", "staff:m eng:m creator:f")
FILE_MODES = (0o644, 0o644, 0o664, 0o755, 0o640, 0o444, 0o600, 0o600, 0o400, 0o700, 0)
FOLDER_MODES = (0o755, 0o775, 0o750, 0o700, 0o700, 0o700)
REFUSALS = (Status.ACCESS, Status.PERM, Status.XDEV)


@pytest.fixture(scope="module")
def accounts(samba, admin):
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(closing(twin.SmbAccount(samba, name, admin.sids)))
            for name in WATCHED
        }


class Model:
    def __init__(self, admin, accounts, gateway, share, seed):
        self.admin, self.accounts = admin, accounts
        self.rng = rng = random.Random(f"{share} {seed}")
        session = gateway.session()
        self.nfs = {name: Client(session, site.user(name)) for name in site.PEOPLE}
        self.teams = [self._new_team(share, acl) for acl in rng.sample(TEAMS, 2)]
        self.outcomes = Counter()
        self._numbers = iter(range(10**6))
        self._inherited, self._answers = {}, {}
        # By inode: the rights that it has had from the start or would have inherited somewhere.
        self.bounds = defaultdict(set)
        # For files with an ACL of their own, that ACL.
        self.own_acls = {}
        for team in self.teams:
            path = f"{team}/own"
            admin.write(
                path, b"", admin.acl("-dave:f alice:f bob:f carol", rng.choice(site.PEOPLE))
            )
            self.own_acls[self.inode(path)] = admin.descriptor(path).dacl
            self.bounds[self.inode(path)] = self.rights_on(path)

    def _new_team(self, share, text):
        acl = self.admin.acl(text, flags=INHERITABLE)
        if self.rng.random() < 0.5:
            acl = replace(acl, control=acl.control | descriptor.DACL_AUTO_INHERITED | 0x100)
        self.admin.secure(team := self.admin.new_folder(share), acl)
        return team

    def inode(self, path):
        return self.admin.on_disk(path).stat().st_ino

    def is_folder(self, path):
        return self.admin.on_disk(path).is_dir()

    def paths(self):
        root = self.admin.samba.root
        found = (one for team in self.teams for one in self.admin.on_disk(team).rglob("*"))
        return sorted(f"/{one.relative_to(root)}" for one in found)

    def _unless_changed(self, question, path):
        """Ask SMB again only once the file, or the mode of a folder above, has changed on disk."""
        found = self.admin.on_disk(path)
        above = [folder.stat().st_mode for folder in found.parents]
        key = question, path, found.stat().st_ctime_ns, *above
        if key not in self._answers:
            self._answers[key] = question(path)
        return self._answers[key]

    def acl_of(self, path):
        return self._unless_changed(self.admin.descriptor, path)

    def rights_on(self, path):
        """What each user can really open it for."""
        return set(self._unless_changed(self._try_opening, path))

    def _try_opening(self, path):
        held = set()
        for name, account in self.accounts.items():
            for what, right in PROBES.items():
                try:
                    with account.opened(path, right):
                        held.add((name, what))
                except SessionError as error:
                    if error.getErrorCode() != NtStatus.ACCESS_DENIED:
                        raise
        return held

    def inherited(self, team, owner, is_folder):
        """The rights on what Samba itself makes for that owner, in a twin of the team's folder."""
        key = team, owner, is_folder
        if key not in self._inherited:
            acl = self.admin.descriptor(team)
            may_add = descriptor.Ace(descriptor.ALLOW, 0, rights.ALL, self.admin.sids[owner])
            folder = self.admin.new_folder(team.split("/")[1])
            self.admin.secure(folder, replace(acl, dacl=(may_add, *acl.dacl)))
            maker = self.accounts[owner]
            maker.make_directory(f"{folder}/it") if is_folder else maker.write(f"{folder}/it", b"")
            self._inherited[key] = self.rights_on(f"{folder}/it")
        return self._inherited[key]

    def owner_of(self, path):
        owner = self.acl_of(path).owner
        return next(name for name in site.PEOPLE if self.admin.sids[name] == owner)

    def step(self):
        rng, paths = self.rng, self.paths()
        path = rng.choice(paths)
        folder = rng.choice([*self.teams, *filter(self.is_folder, paths * 2)])
        # Mostly it is somebody who may.
        who = rng.choice(site.PEOPLE)
        kinds = ["chmod"] * 3 + ["rename"] * 2 + ["link", "create", "create", "mkdir", "mkdir"]
        what = rng.choice(kinds if len(paths) < MOST_FILES else kinds[:5])
        if rng.random() < 0.75:
            place = folder if what in ("create", "mkdir") else path
            who = self.owner_of(place) if place in paths else rng.choice(["alice", "bob"])
        user, new = self.nfs[who], f"{folder}/n{next(self._numbers)}"
        is_folder = what == "mkdir" or (what != "create" and self.is_folder(path))
        mode = rng.choice(FOLDER_MODES if is_folder else FILE_MODES)
        if is_folder and (
            what == "link" or (what == "rename" and f"{folder}/".startswith(f"{path}/"))
        ):
            what = "chmod"
        action, *arguments = {
            "create": (user.put, new, b"", mode),
            "mkdir": (user.make, new, None, mode),
            "chmod": (user.set, path, {Attr.MODE: mode}),
            "rename": (user.rename, path, new),
            "link": (user.link, path, new),
        }[what]
        status = status_of(action, *arguments)
        print(who, what, path, new, oct(mode), status.name)  # pytest shows it if the test fails.
        assert status in (Status.OK, *REFUSALS)
        self.outcomes[what, status is Status.OK] += 1
        if status is Status.OK and what == "chmod":
            shown = user.get(path, Attr.MODE)
            assert (bool(shown & 0o077), bool(shown & 0o222)) == (
                bool(mode & 0o077),
                bool(mode & 0o222),
            )
            assert shown & mode == mode

    def check(self, root):
        paths = self.paths()
        modes = {path: root.get(path, Attr.MODE) for path in paths}
        owners = {path: self.owner_of(path) for path in paths}
        names = defaultdict(list)
        for path in paths:
            names[self.inode(path)].append(path)

        def private_above(path):
            above = (one for one in paths if path.startswith(f"{one}/"))
            return {owners[one] for one in above if not modes[one] & 0o077}

        for inode, (path, *others) in names.items():
            mode, owner, held = modes[path], owners[path], self.rights_on(path)
            is_folder, about = self.is_folder(path), f"{path}, of mode {mode:o} and with {held}"
            readers = {name for name, what in held if what == "read"}
            users = {name for name, what in held if what != "edit"}
            for name in readers:
                assert mode & (0o400 if name == owner else 0o004 if name == "dave" else 0o044), (
                    about
                )
            if not mode & 0o077:
                assert users <= {owner}, about
            if not (mode & 0o222 or is_folder):
                assert not any(what == "write" for _, what in held), about
            below = [private_above(one) for one in (path, *others)]
            if all(below):
                assert users <= set.union(*below), about
                self.outcomes["below a private folder"] += 1
            teams = {"/".join(one.split("/")[:3]) for one in (path, *others)}
            if inode not in self.own_acls:
                self.bounds[inode].update(*(self.inherited(one, owner, is_folder) for one in teams))
            assert held <= self.bounds[inode], about
            if mode & 0o077 and not all(below):  # Nor has anybody been left shut out.
                assert readers - {owner}, about
            entries = iter(self.acl_of(path).dacl)
            assert all(ace in entries for ace in self.own_acls.get(inode, ())), about


@pytest.mark.parametrize("seed", range(int(os.environ.get("TREES", 1))))
@pytest.mark.parametrize("share", ["abe", pytest.param("both-acls", marks=pytest.mark.long)])
def test_what_a_mode_says_is_true_over_smb(admin, accounts, gateway, root, share, seed):
    model = Model(admin, accounts, gateway, share, seed)
    for _ in range(STEPS):
        model.step()
        model.check(root)
    assert all(model.outcomes[what, True] for what in ("create", "mkdir", "chmod", "rename"))
