"""Previous versions, by shadow_copy2, in each folder's .snapshots."""

import os
import shutil
import subprocess

import pytest

from gateway.harness.nfs_session import Step
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import samba_machine, site
from tests.lab.nfs import status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

OLD, NEW = "@GMT-2024.01.02-03.04.05", "@GMT-2024.06.07-08.09.10"
SHADOW = "vfs objects = shadow_copy2\nhide unreadable = yes\n"
SHARES = {
    "docs": f"{SHADOW}shadow:mountpoint = ROOT/docs\nshadow:snapdir = .snapshots",
    "zfs": f"{SHADOW}shadow:mountpoint = ROOT/zfs\nshadow:snapdir = .zfs/snapshot\n"
    "shadow:format = daily-%Y-%m-%d-%H%M%S\nshadow:sort = desc",
    "homes": f"path =\n{SHADOW}shadow:mountpoint = ROOT/home\nshadow:snapdir = .snapshots",
    "plain": "",
}
TREE = {
    "": (0o755, "root"), "team/": (0o755, "root"), "team/all": (0o644, "root"),
    "team/hers": (0o600, "alice"), "closed/": (0o700, "alice"), "closed/open": (0o644, "alice"),
}  # fmt: skip


def fill(top, text):
    for path, (mode, owner) in TREE.items():
        if path.endswith("/") or not path:
            (top / path).mkdir(parents=True, exist_ok=True)
        else:
            (top / path).write_text(text)
        (top / path).chmod(mode)
        os.chown(top / path, site.UIDS.get(owner, 0), 0)


@pytest.fixture(scope="module")
def machine(scratch):
    with samba_machine.started(scratch(), SHARES) as machine:
        root = machine.samba.root
        for folder, text in {
            "docs": "now", f"docs/.snapshots/{OLD}": "old", f"docs/.snapshots/{NEW}": "new",
            "zfs": "now", "zfs/.zfs/snapshot/daily-2024-01-02-030405": "old", "plain": "now",
            f"home/.snapshots/{OLD}/alice": "old", "home/alice": "now",
        }.items():  # fmt: skip
            fill(root / folder, text)
        (root / "docs/young").mkdir()
        for folder in ("docs/young", "docs/.snapshots", "home/.snapshots", f"home/.snapshots/{OLD}",
                       "zfs/.zfs", "zfs/.zfs/snapshot"):  # fmt: skip
            (root / folder).chmod(0o755)
        machine.prepare_for_gateway()
        machine.configure("[cache]\nidle_seconds = 1")
        with machine.serving() as machine.people:
            yield machine


def by_smbclient(machine, name, share, path):
    """The file's content, or None."""
    command = ["smbclient", f"//127.0.0.1/{share}", "-p", str(machine.samba.port), "-E"]
    command += ["-s", machine.samba.config, "-U", f"{name}%{site.PASSWORD}", "-c", f"get {path} -"]
    done = subprocess.run(command, capture_output=True, env=machine.samba.environment)
    return None if done.returncode else done.stdout


def test_each_folder_has_an_unlisted_folder_of_the_versions_that_it_is_in(machine):
    alice, *_ = machine.people
    assert alice.listing("/docs") == ["closed/", "team/", "young/"]
    assert alice.listing("/docs/team") == ["all", "hers"]
    for folder in ("/docs", "/docs/team"):
        assert alice.listing(f"{folder}/.snapshots") == [f"{OLD}/", f"{NEW}/"]
    assert alice.listing("/docs/young/.snapshots") == []
    assert alice.listing("/zfs/team/.snapshots") == [f"{OLD}/"]
    assert status_of(alice.handle, "/plain/.snapshots") is Status.NOENT


def test_a_version_is_read_by_those_who_can_read_it_over_smb(machine):
    answers = set()
    for name, nfs in zip(("alice", "bob"), machine.people, strict=False):
        for share, snapshot in (("docs", OLD), ("docs", NEW), ("zfs", OLD)):
            for path in ("team/all", "team/hers", "closed/open"):
                folder, file = path.split("/")
                answers.add(expected := by_smbclient(machine, name, share, f"{snapshot}/{path}"))
                assert nfs.contents(f"/{share}/.snapshots/{snapshot}/{path}") == expected
                assert nfs.contents(f"/{share}/{folder}/.snapshots/{snapshot}/{file}") == expected
    assert answers == {b"old", b"new", None}


def test_a_folder_that_has_been_removed_since_is_as_over_smb(machine):
    """Samba 4.17 opens no file in it."""
    fill(machine.samba.root / "docs/.snapshots" / OLD / "gone", "old")
    expected = by_smbclient(machine, "alice", "docs", f"{OLD}/gone/team/all")
    assert expected or subprocess.getoutput("smbd --version") < "Version 4.18"
    assert machine.people[0].contents(f"/docs/.snapshots/{OLD}/gone/team/all") == expected


def test_abe_holds_in_a_snapshot_and_a_filehandle_gives_no_more(machine):
    alice, bob, _ = machine.people
    folder = f"/docs/team/.snapshots/{OLD}"
    assert (alice.listing(folder), bob.listing(folder)) == (["all", "hers"], ["all"])
    assert bob.contents(alice.handle(f"{folder}/hers")) is None
    assert bob.contents(alice.handle(f"/docs/closed/.snapshots/{OLD}/open")) is None
    assert bob.listing(alice.handle("/docs/closed/.snapshots")) is None


def test_nothing_in_a_snapshot_can_be_changed(machine):
    alice, *_ = machine.people
    folder = f"/docs/closed/.snapshots/{OLD}"
    attempts = [
        (alice.open, f"{folder}/open", opens.SHARE_WRITE), (alice.create, f"{folder}/new"),
        (alice.remove, f"{folder}/open"), (alice.set, f"{folder}/open", {Attr.MODE: 0o600}),
        (alice.make, f"{folder}/new"), (alice.remove, folder), (alice.make, f"{folder}1"),
    ]  # fmt: skip
    assert [status_of(*attempt) for attempt in attempts] == [Status.ROFS] * len(attempts)
    assert alice.access(f"{folder}/open") == 1


def test_a_home_has_its_own_versions(machine):
    alice, bob, _ = machine.people
    handle = alice.handle(f"/homes/alice/.snapshots/{OLD}/team/all")
    assert (alice.contents(handle), bob.contents(handle)) == (b"old", None)
    assert bob.listing("/homes/bob/.snapshots") in ([], None)


def test_a_users_own_folder_of_that_name_stays_theirs(machine):
    fill(machine.samba.root / "zfs/.snapshots", "own")
    site.eventually(lambda: ".snapshots/" in machine.people[0].listing("/zfs"), True)
    assert machine.people[0].contents("/zfs/.snapshots/team/all") == b"own"
    shutil.rmtree(machine.samba.root / "zfs/.snapshots")


def test_the_way_up_leads_back(machine):
    alice, *_ = machine.people
    for folder in ("/docs/team/.snapshots", "/docs/.snapshots", f"/docs/.snapshots/{OLD}"):
        above = alice.call(folder, Step(Op.LOOKUPP), Step(Op.GETFH)).handle
        assert above == alice.handle(folder.rpartition("/")[0])


def test_snapshots_come_and_go_and_a_filehandle_never_leads_to_todays_file(machine):
    alice, *_ = machine.people
    name = "@GMT-2025.01.01-00.00.00"
    fill(top := machine.samba.root / "docs/.snapshots" / name, "newest")
    assert f"{name}/" in alice.listing("/docs/team/.snapshots")
    handle = alice.handle(f"/docs/team/.snapshots/{name}/all")
    site.eventually(lambda: "alice" in machine.samba.run("smbstatus", "--processes"), False)
    assert alice.contents(handle) == b"newest"
    shutil.rmtree(top)
    assert f"{name}/" not in alice.listing("/docs/team/.snapshots")
    assert status_of(alice.open, handle) is Status.STALE
