"""Random changes end the same through NFS as they do over SMB on a twin share."""

import itertools
import os
import subprocess
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from gateway.acl import descriptor, rights
from gateway.acl.descriptor import CONTAINER_INHERIT, INHERIT_ONLY, NO_PROPAGATE, OBJECT_INHERIT
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.nfs.wire.numbers import Status
from tests.lab import site, twin
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import Client, status_of
from tests.lab.twin import Answer

pytestmark = pytest.mark.slow

SETTINGS = settings(
    max_examples=10,
    stateful_step_count=50,
    phases=[Phase.generate],  # Shrinking against real servers would take many minutes.
    suppress_health_check=list(HealthCheck),
)
# Makes Samba choose the modes that the NFS callers ask for.
USUAL_MODES = "create mask = 0644\ndirectory mask = 0755\nmap archive = no\n"
START_FOLDERS = ("/a", "/b", "/c")
NAMES = ("p", "q", "r", "s")

people = st.sampled_from(site.PEOPLE)
names = st.sampled_from(NAMES)
contents = st.binary(min_size=1, max_size=40)

# pysmb asks for more rights than it needs, so no mask here gives writing without reading.
_ALLOWED = (rights.MODIFY, rights.ALL, rights.READ | rights.RUN)
_DENIED = (rights.WRITE & rights.CHANGES, rights.DELETE, rights.DELETE_CHILD, rights.ALL)
_TRUSTEES = (*site.PEOPLE, "staff", "eng", "everyone")
_INHERITANCE = [
    kinds | how
    for kinds in (INHERITABLE, OBJECT_INHERIT, CONTAINER_INHERIT)
    for how in (0, INHERIT_ONLY, NO_PROPAGATE, INHERIT_ONLY | NO_PROPAGATE)
]


def entries(kind, flags, masks, trustees):
    return st.tuples(st.just(kind), *map(st.sampled_from, (flags, masks, trustees)))


def plain_entries(flags, *more_trustees):
    return st.one_of(
        entries(descriptor.ALLOW, flags, _ALLOWED, _TRUSTEES),
        entries(descriptor.ALLOW, flags, _ALLOWED, (*more_trustees, *_TRUSTEES[::-1])),
        entries(descriptor.DENY, flags, _DENIED, (*more_trustees, *_TRUSTEES)),
    )


file_acls = st.lists(plain_entries([0], "owner-rights"), min_size=1, max_size=4)


@st.composite
def folder_acls(draw):
    for_creator = entries(
        descriptor.ALLOW, [f for f in _INHERITANCE if f & INHERIT_ONLY], _ALLOWED, ["creator"]
    )
    some = draw(st.lists(plain_entries([0, *_INHERITANCE], "owner-rights"), min_size=1, max_size=4))
    some += draw(st.lists(for_creator, max_size=1))
    # With nothing to inherit Samba makes a world-writable file, and the gateway does not.
    some.append(draw(entries(descriptor.ALLOW, [INHERITABLE], _ALLOWED, _TRUSTEES[::-1])))
    return draw(st.permutations(some))


class Twins:
    """Two like shares, the first of them behind the gateway, and each person's way to them."""

    def __init__(self, kind, act_as, gateway, smb):
        self.act_as = act_as
        self.shares = (kind, f"{kind}-twin")
        self.admin = smb[SERVICE_ACCOUNT]
        self.smb = smb
        session = gateway.session()
        self.nfs = {name: Client(session, site.user(name)) for name in site.PEOPLE}
        self.answers = Counter()
        self._numbers = itertools.count()

    def new_roots(self):
        number = next(self._numbers)
        return [f"/{share}/t{number}" for share in self.shares]


def existing(kind):
    return st.runner().flatmap(lambda model: st.sampled_from(model.paths(kind)))


places = st.runner().flatmap(lambda model: st.sampled_from([*model.paths("folder"), ""]))


def having(kind):
    return precondition(lambda model: model.paths(kind))


class Model(RuleBasedStateMachine):
    """Subclasses make the starting trees, and say what permissions a path has."""

    def __init__(self, twins):
        super().__init__()
        self.twins = twins
        self.admin = twins.admin
        self.roots = self.root, self.twin_root = twins.new_roots()
        self.tree = {}
        self.in_step = False

    def begin(self):
        alice = self.twins.nfs["alice"]
        site.eventually(lambda: status_of(alice.handle, self.root), Status.OK)
        self.tree = self.on_disk(self.twin_root)
        self.in_step = True

    def on_disk(self, root):
        """Each path's content, which is None for a folder."""
        top = self.admin.on_disk(root)
        return {
            f"/{path.relative_to(top)}": None if path.is_dir() else path.read_bytes()
            for path in sorted(top.rglob("*"))
        }

    def paths(self, kind):
        folders = [path for path, content in self.tree.items() if content is None]
        if kind == "file":
            return [path for path in self.tree if path not in folders]
        parents = {path.rpartition("/")[0] for path in self.tree}
        return [path for path in folders if kind == "folder" or path not in parents]

    def both(self, who, change, path, *arguments):
        self.in_step = False
        nfs = twin.ThroughNfs(self.twins.nfs[who], self.root)
        smb = twin.OverSmb(self.twins.smb[who], self.twin_root)
        expected = smb.attempt(change, path, *arguments)
        answer = nfs.attempt(change, path, *arguments)
        # Where a change is both forbidden and impossible, either reason may be given.
        if {answer, expected} != {Answer.REFUSED, self.obstacle(change, path)}:
            assert answer == expected
        self.tree = self.on_disk(self.twin_root)
        assert self.on_disk(self.root) == self.tree
        if path in self.tree:
            self.compare_permissions(path)
        self.twins.answers[change, answer] += 1
        self.in_step = True

    def obstacle(self, change, path):
        if change == "mkdir" and path in self.tree:
            return Answer.EXISTS
        if change == "rmdir" and path not in self.paths("empty folder"):
            return Answer.NOT_EMPTY
        return None

    def compare_permissions(self, path):
        assert self.permissions(self.root + path) == self.permissions(self.twin_root + path), path

    def free_name(self, folder):
        return next(p for n in itertools.count() if (p := f"{folder}/n{n}") not in self.tree)

    @rule(who=people, folder=places, content=contents)
    def create(self, who, folder, content):
        self.both(who, "put", self.free_name(folder), content)

    @having("file")
    @rule(who=people, path=existing("file"), content=contents)
    def overwrite(self, who, path, content):
        self.both(who, "put", path, content)

    @having("file")
    @rule(who=people, path=existing("file"), offset=st.integers(0, 5000), content=contents)
    def write(self, who, path, offset, content):
        self.both(who, "write", path, offset, content)

    @rule(who=people, folder=places, name=names)
    def mkdir(self, who, folder, name):
        self.both(who, "mkdir", f"{folder}/{name}")

    @having("file")
    @rule(who=people, path=existing("file"))
    def remove(self, who, path):
        self.both(who, "remove", path)

    @having("empty folder")
    @rule(who=people, path=existing("empty folder") | existing("folder"))
    def rmdir(self, who, path):
        self.both(who, "rmdir", path)

    @having("file")
    @rule(who=people, path=existing("file"), folder=places)
    def move_file(self, who, path, folder):
        self.both(who, "rename", path, self.free_name(folder))

    @having("folder")
    @rule(who=people, path=existing("folder"), folder=places)
    def move_folder(self, who, path, folder):
        if f"{folder}/".startswith(f"{path}/"):
            folder = path.rpartition("/")[0]
        self.both(who, "rename", path, self.free_name(folder))

    @precondition(lambda model: model.twins.act_as == "user" and model.paths("file"))
    @rule(who=people, file=existing("file"), folder=places, content=contents)
    def use_a_symlink_on_the_disk(self, who, file, folder, content):
        """It is removed at once, since the model knows no names that share a file."""
        path = self.free_name(folder)
        links = [self.admin.on_disk(root + path) for root in self.roots]
        for root, link in zip(self.roots, links, strict=True):
            link.symlink_to(os.path.relpath(self.admin.on_disk(root + file), link.parent))
        self.both(who, "write", path, 0, content)
        self.both(who, "unlink", path)
        for link in links:
            link.unlink(missing_ok=True)
        self.tree = self.on_disk(self.twin_root)

    @precondition(lambda model: len(model.paths("file")) > 1)
    @rule(who=people, path=existing("file"), data=st.data())
    def replace(self, who, path, data):
        target = data.draw(st.sampled_from([p for p in self.paths("file") if p != path]))
        self.both(who, "replace", path, target)

    def teardown(self):
        if not self.in_step:  # A second failure would hide the first.
            return
        for path in self.tree:
            self.compare_permissions(path)
        # The disk is right; the gateway's caches must have followed it too.
        for who, (path, content) in itertools.product(site.PEOPLE, self.tree.items()):
            question = "listing" if content is None else "contents"
            by_samba = getattr(self.twins.smb[who].pysmb, question)(self.twin_root + path)
            assert getattr(self.twins.nfs[who], question)(self.root + path) == by_samba, (who, path)


def _is_a_primary_group(sid):
    return sid.endswith("-513") or sid in {f"S-1-22-2-{uid}" for uid in site.UIDS.values()}


class WindowsModel(Model):
    changes = ("put", "write", "mkdir", "remove", "rmdir", "rename", "replace", "set_acl")

    @initialize(
        starts=st.tuples(*[st.tuples(folder_acls(), st.booleans(), people)] * 3), data=st.data()
    )
    def start(self, starts, data):
        choices = [None, 0o770, 0o755, 0o1777] if self.twins.act_as == "user" else [None]
        modes = {folder: data.draw(st.sampled_from(choices)) for folder in START_FOLDERS}
        for root in self.roots:
            self.admin.make_directory(root, self.admin.acl("everyone", flags=INHERITABLE))
            for folder, start in zip(START_FOLDERS, starts, strict=True):
                self.admin.make_directory(root + folder, twin.windows_acl(self.admin.sids, *start))
                self.admin.make_directory(f"{root}{folder}/p")
                self.admin.write(f"{root}{folder}/old", folder.encode())
                if mode := modes[folder]:  # Which the Windows ACL may contradict.
                    found = self.admin.on_disk(f"{root}{folder}/p")
                    os.chown(found, site.UIDS["carol"], site.GROUPS["staff"].gid)
                    found.chmod(mode)
        self.begin()

    def permissions(self, path):
        """Without the group: the gateway gives the caller's, and Samba gives Domain Users."""
        found = self.admin.descriptor(path)
        dacl = [replace(ace, sid="") if _is_a_primary_group(ace.sid) else ace for ace in found.dacl]
        return found.owner, hex(found.control), dacl

    @having("file")
    @rule(who=people, path=existing("file"), acl=file_acls, auto_inherited=st.booleans())
    def set_file_acl(self, who, path, acl, auto_inherited):
        self.both(who, "set_acl", path, acl, auto_inherited)

    @having("folder")
    @rule(who=people, path=existing("folder"), acl=folder_acls(), auto_inherited=st.booleans())
    def set_folder_acl(self, who, path, acl, auto_inherited):
        self.both(who, "set_acl", path, acl, auto_inherited)


_UIDS = [site.UIDS[name] for name in site.PEOPLE]
_GIDS = [site.GROUPS[name].gid for name in ("staff", "eng")]
_NAMED = [*(f"u:{uid}" for uid in _UIDS), *(f"g:{gid}" for gid in _GIDS)]
# Samba lets an owner write a new file whatever the default ACL says, and Linux ignores an ACL
# whose mask has come out empty.
_DEFAULT_CLASSES = ["d:u::rwx", "d:g::rx"]
# None is world-writable, which the service account takes for sticky.
_MODES = [0o775, 0o770, 0o771, 0o755, 0o750, 0o575, 0o715]
_ENTRIES = st.tuples(*map(st.sampled_from, (["", "d:"], _NAMED, [":rwx", ":rx", ":-"])))


def posix_starts(model):
    modes = [0o777, 0o1777, 0o1770, *_MODES] if model.twins.act_as == "user" else _MODES
    chosen = map(st.sampled_from, (_UIDS, _GIDS, modes))
    return st.tuples(*[st.tuples(*chosen, st.lists(_ENTRIES.map("".join), max_size=3))] * 3)


class PosixModel(Model):
    changes = ("put", "write", "mkdir", "remove", "rmdir", "rename", "replace")

    @initialize(starts=st.runner().flatmap(posix_starts))
    def start(self, starts):
        for root in self.roots:
            self.admin.on_disk(root).mkdir()
            self.admin.on_disk(root).chmod(0o755)
            for name, (owner, group, mode, acl) in zip(START_FOLDERS, starts, strict=True):
                folder = self.admin.on_disk(root + name)
                (folder / "p").mkdir(parents=True)
                (folder / "old").write_text(name)
                for path in (folder, folder / "p", folder / "old"):
                    os.chown(path, owner, group)
                    path.chmod(mode if path.is_dir() else mode & 0o666)
                # Samba's descriptor does not tell an owner's named entry from the owner's own.
                if acl := [entry for entry in acl if not entry.startswith(f"u:{owner}:")]:
                    acl += _DEFAULT_CLASSES * any(entry.startswith("d:") for entry in acl)
                    subprocess.run(["setfacl", "-m", ",".join(acl), folder], check=True)
        self.begin()

    def permissions(self, path):
        """Effective rights: whenever Samba sets an ACL it opens the mask and adds named copies."""
        found = self.admin.on_disk(path)
        status = found.stat()
        text = subprocess.check_output(["getfacl", "-cnpe", found], text=True)
        acl = {line.split()[0][:-4]: line[-3:] for line in text.splitlines() if line}
        for idle in ("mask:", "default:mask:", f"user:{status.st_uid}"):
            acl.pop(idle, None)
        if acl.get(f"group:{status.st_gid}") == acl["group:"]:
            del acl[f"group:{status.st_gid}"]
        return status.st_uid, status.st_gid, acl


KINDS = {"user": ("abe", "both-acls", "posix"), "service": tuple(site.SHARES)}


@pytest.fixture(scope="module", params=["user", pytest.param("service", marks=pytest.mark.long)])
def twin_site(request, scratch):
    """The way of acting, the gateway, and each account's connections to Samba."""
    act_as, settings = request.param, site.SHARES | {"both-acls": "vfs objects = acl_xattr"}
    settings |= {"posix": site.ABE} if act_as == "user" else {}  # So symlinks are followed.
    shares = {
        kind + suffix: settings[kind] + (USUAL_MODES if kind == "posix" else "")
        for kind in KINDS[act_as]
        for suffix in ("", "-twin")
    }
    samba = site.new_samba(scratch(), shares, tickets_from=site.GATEWAY_ADDRESS)
    with samba.running(), ExitStack() as stack:
        with closing(Admin(samba)) as admin:
            sids = admin.sids
        accounts = {
            name: stack.enter_context(closing(twin.SmbAccount(samba, name, sids)))
            for name in (SERVICE_ACCOUNT, *site.PEOPLE)
        }
        export = site.export_as_user if act_as == "user" else partial(site.export, act_as=act_as)
        exports = [export(samba, kind) for kind in KINDS[act_as]]
        yield act_as, stack.enter_context(closing(site.Gateway(scratch(), exports))), accounts


@pytest.mark.parametrize("index", range(3))
def test_random_changes_end_as_they_do_over_smb(twin_site, index):
    kind = KINDS[twin_site[0]][index]
    twins = Twins(kind, *twin_site)
    model = PosixModel if kind == "posix" else WindowsModel
    unseen = set(itertools.product(model.changes, (Answer.DONE, Answer.REFUSED)))
    # One round is nearly always enough, but what a seed gives depends on hypothesis's version.
    for number in range(4):
        run_state_machine_as_test(seed(f"{kind} {number}")(lambda: model(twins)), settings=SETTINGS)
        unseen -= set(twins.answers)
        if not unseen:
            break
    assert not unseen, "every change should be both allowed and refused"
