"""Root passes folders in order to mount them, and with `root_is_admin` does everything."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from gateway.harness.nfs_session import Step, User
from gateway.nfs.wire import basics, names, xattrs
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.console import console_of
from tests.lab.nfs import Client, status_of
from tests.lab.reloading import reload
from tests.modes.conftest import ADMINS_ADDRESS

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

LOOKUP = 2


def owners(name, group="staff"):
    return {Attr.OWNER: b"%d" % site.UIDS[name], Attr.OWNER_GROUP: b"%d" % site.GROUPS[group].gid}


def audited(gateway, top):
    lines = (gateway.folder / "state/audit/root.jsonl").read_text().splitlines()
    return [event for event in map(json.loads, lines) if event["path"].startswith(f"{top}/")]


@pytest.mark.parametrize("policy", ["as it is", "allowing everything"])
def test_root_passes_and_stats_folders_and_nothing_else(
    admin, gateway, start_gateway, export, new_folder, policy
):
    if policy == "allowing everything":
        tests = Path(__file__).parents[1]
        paths = {"PYTHONPATH": f"{tests / 'lab/allow_everything'}:{tests.parent}"}
        gateway = start_gateway(export("lists"), environment=os.environ | paths)
    top = new_folder("lists", "everyone:f", flags=INHERITABLE)
    admin.make_directory(f"{top}/d", admin.acl("alice:f")), admin.make_directory(f"{top}/d/sub")
    admin.write(f"{top}/f", b"text")
    root, file = gateway.client("root"), gateway.client("alice").handle(f"{top}/f")
    assert (root.get(f"{top}/d/sub", Attr.TYPE), root.access(f"{top}/d/sub")) == (2, LOOKUP)
    assert root.listing(top) is root.contents(file) is None
    for action, *arguments in (
        (root.handle, f"{top}/f"),
        (root.get, file, Attr.SIZE),
        (root.get, top, Attr.ACL),
        (root.make, f"{top}/new"),
        (root.remove, f"{top}/f"),
        (root.rename, f"{top}/d", f"{top}/e"),
        (root.set, f"{top}/d", {Attr.HIDDEN: True}),
        (root.call, top, Step(Op.LISTXATTRS, xattrs.ListArgs(0, 4096))),
    ):
        assert status_of(action, *arguments) is Status.ACCESS, arguments
    assert status_of(root.set, f"{top}/d", {Attr.MODE: 0o755}) is Status.PERM
    assert (
        status_of(Client(root.session, User(4321)).get, root.handle(top), Attr.TYPE)
        is Status.ACCESS
    )


def test_on_posix_root_passes_only_where_anybody_could(admin, gateway, new_folder):
    top = new_folder("posix")
    for name, mode in (("open", 0o701), ("closed", 0o774)):
        admin.on_disk(f"{top}/{name}/sub").mkdir(parents=True)
        admin.on_disk(f"{top}/{name}").chmod(mode)
    root = gateway.client("root")
    answers = [
        status_of(root.handle, f"{top}/{one}") for one in ("open/sub", "closed", "closed/sub")
    ]
    assert answers == [Status.OK, Status.OK, Status.ACCESS]


@pytest.mark.parametrize("share", ["lists", "posix"])
def test_an_administrator_reads_all_and_gives_files_away(
    admin, smb, gateway, root, new_folder, share
):
    top = new_folder(share, "S-1-5-18:f", flags=INHERITABLE)
    root.make(f"{top}/volume", mode=0o750)
    root.set(f"{top}/volume", owners("alice"))
    for name, mode in (("key", 0o600), ("plain", 0o644), ("fixed", 0o444)):  # As rsync does.
        root.put(path := f"{top}/volume/{name}", b"text", 0o600)
        root.set(path, owners("alice"))
        root.set(path, {Attr.MODE: mode})
        assert root.attributes(path, Attr.MODE, *owners("alice")) == {Attr.MODE: mode} | owners(
            "alice"
        )
        assert smb["alice"].contents(path) == root.contents(path) == b"text"
    alice = gateway.client("alice")
    alice.make(f"{top}/volume/d", mode=0o700), alice.put(f"{top}/volume/d/f", b"hers", 0o600)
    assert (root.listing(f"{top}/volume/d"), root.contents(f"{top}/volume/d/f")) == (["f"], b"hers")
    assert gateway.client("root").contents(root.handle(f"{top}/volume/plain")) is None
    assert Client(root.session, site.user("bob")).contents(root.handle(f"{top}/volume/key")) is None
    with console_of(gateway) as console:
        assert "root_is_admin" in console("explain", path, "--as", "0", "--client", ADMINS_ADDRESS)


@pytest.mark.parametrize(("mode", "bob_reads"), [(0o755, b"text"), (0o700, None)])
def test_a_tree_is_restored_as_tar_does_it(smb, root, team, mode, bob_reads):
    root.make(f"{team}/d", mode=0o700), root.put(f"{team}/d/f", b"text", 0o600)
    for path, final in ((f"{team}/d/f", 0o644), (f"{team}/d", mode)):
        root.set(path, owners("alice")), root.set(path, {Attr.MODE: final})
    assert [smb[name].contents(f"{team}/d/f") for name in site.PEOPLE] == [b"text", bob_reads, None]
    assert [root.get(f"{team}/{name}", Attr.MODE) for name in ("d", "d/f")] == [mode, 0o644]


def test_every_change_by_an_administrator_is_audited(gateway, root, team):
    root.put(f"{team}/f", b"text")
    root.write(f"{team}/f", basics.ANONYMOUS_STATEID, b"more")
    root.set(f"{team}/f", owners("bob") | {Attr.MODE: 0o640})
    root.call(f"{team}/f", Step(Op.SETXATTR, xattrs.SetArgs(0, b"key", b"value")))
    root.link(f"{team}/f", f"{team}/g"), root.rename(f"{team}/g", f"{team}/h\x1b")
    root.make(f"{team}/l", names.Symlink(b"f"))
    root.contents(f"{team}/f"), root.remove(f"{team}/f")
    assert status_of(root.remove, f"{team}/f") is Status.NOENT
    events = audited(gateway, team)
    assert [(one["event"], one["action"], one["path"].removeprefix(team)) for one in events] == [
        ("root", "create", "/f"), ("root", "write", "/f"), ("root", "set", "/f"),
        ("root", "set xattr", "/f"), ("root", "link", "/g"), ("root", "rename", "/g"),
        ("root", "create", "/l"), ("root", "remove", "/f"),
        ("root", "remove", "/f"), ("root failed", "remove", "/f"),
    ]  # fmt: skip
    assert {one["client"] for one in events} == {ADMINS_ADDRESS}
    with console_of(gateway) as console:
        said = console("audit")
    assert f"root on {ADMINS_ADDRESS}: set {team}/f group=21000 mode=0640 owner=20002" in said
    assert "\x1b" not in said


def test_no_change_is_made_that_cannot_be_audited(admin, start_gateway, export, team):
    gateway = start_gateway(export("abe"))
    root = Client(gateway.session(source=(ADMINS_ADDRESS, 0)), site.user("root"))
    limit = ["prlimit", f"--pid={gateway.server.process.pid}"]
    root.make(f"{team}/first")
    subprocess.run([*limit, "--fsize=1:"], check=True)
    try:
        assert status_of(root.remove, f"{team}/first") is Status.DELAY
    finally:
        subprocess.run([*limit, "--fsize=unlimited:"], check=True)
    assert admin.on_disk(f"{team}/first").exists()
    root.remove(f"{team}/first")


def test_a_reload_takes_the_option_from_open_files_too(admin, start_gateway, export, team):
    admin.write(path := f"{team}/f", b"text")
    gateway = start_gateway(
        export("abe", clients=["127.0.0.1(insecure,no_root_squash,root_is_admin)"])
    )
    root = gateway.client("root")
    stateid = root.open(handle := root.handle(path))
    assert status_of(root.remove, path) is Status.ROFS
    reload(gateway, export("abe", clients=["127.0.0.1(insecure,no_root_squash)"]))
    site.eventually(lambda: status_of(root.read, handle, stateid), Status.ACCESS)


def test_a_private_tree_is_its_top_folders_owners(smb, alice, root, team):
    def readers():
        return [name for name in site.PEOPLE if smb[name].contents(f"{team}/d/sub/f")]

    root.make(f"{team}/d"), alice.make(f"{team}/d/sub"), alice.put(f"{team}/d/sub/f", b"text")
    root.set(f"{team}/d", {Attr.MODE: 0o700})
    assert readers() == []
    root.set(f"{team}/d", owners("alice"))
    assert readers() == ["alice"]
    root.set(f"{team}/d/sub/f", owners("bob"))
    assert readers() == ["alice"]
    root.set(f"{team}/d", {Attr.MODE: 0o755})
    assert readers() == ["alice", "bob"]


def test_a_folder_that_was_given_away_private_stays_usable_when_opened(alice, root, new_folder):
    root.make(path := f"{new_folder('abe', 'staff', flags=INHERITABLE)}/d")
    root.set(path, {Attr.MODE: 0o700}), root.set(path, owners("alice"))
    alice.set(path, {Attr.MODE: 0o755})
    alice.put(f"{path}/f", b"hers")
    assert alice.contents(f"{path}/f") == b"hers"
