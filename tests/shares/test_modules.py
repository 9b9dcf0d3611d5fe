"""Settings and VFS modules that the server applies to the user's own session."""

import os
import subprocess
import time
from contextlib import closing

import pytest

from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import samba_machine, site
from tests.lab.everyday_work import BySmb
from tests.lab.nfs import status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

MAPPINGS = "0x22:0xa8,0x2a:0xa4,0x2f:0xf8,0x3a:0xf7,0x3c:0xab,0x3e:0xbb,0x3f:0xbf,0x7c:0xa6"
SHARES = {
    "mac": "vfs objects = catia fruit streams_xattr\nfruit:encoding = native",
    "time machine": "vfs objects = fruit streams_xattr\nfruit:time machine = yes\n"
    "fruit:metadata = netatalk\nfruit:locking = netatalk",
    "mapped": f"vfs objects = catia\ncatia:mappings = {MAPPINGS}",
    "worm": "vfs objects = worm\nworm:grace_period = 2",
    "hiding": "hide files = /all/\nhide files : bob = /his/\nveto files : carol = /his/",
    "nfs4": "vfs objects = nfs4acl_xattr",
    "wide": "wide links = yes",
}


@pytest.fixture(scope="module")
def machine(scratch):
    with samba_machine.started(scratch(), SHARES, "allow insecure wide links = yes") as machine:
        machine.prepare_for_gateway()
        with machine.serving() as machine.people:
            yield machine


@pytest.mark.parametrize("share", ["mac", "time machine", "mapped", "nfs4"])
def test_unix_names_and_ordinary_work_last(machine, share):
    alice, *_ = machine.people
    names = ["12:30 what?", 'a"b*', "plain", "x|<y>", "é"]
    alice.make(folder := f"/{share}/d")
    for name in names:
        alice.put(f"{folder}/new", name.encode())
        alice.rename(f"{folder}/new", f"{folder}/{name}")
    assert alice.listing(folder) == names
    assert [alice.contents(f"{folder}/{name}").decode() for name in names] == names
    for name in names:
        alice.remove(f"{folder}/{name}")
    alice.remove(folder)
    assert list((machine.samba.root / share).iterdir()) == []


def test_under_fruit_a_macs_side_files_are_as_over_smb(machine):
    alice, *_ = machine.people
    (folder := machine.samba.root / "mac/side").mkdir()
    folder.chmod(0o777)
    for name in ("photo", "._photo", "12:30"):
        (folder / name).touch()
        (folder / name).chmod(0o666)
    with closing(BySmb(machine.samba, "alice", "mac")) as smb:
        assert smb.attempt("listing", "/side") == ["12\uf02230", "photo"]
    assert alice.listing("/mac/side") == ["12:30", "photo"]


def test_worm_closes_a_file_after_its_grace_period(machine):
    alice, *_ = machine.people
    alice.put("/worm/record", b"final")
    time.sleep(3.1)
    assert status_of(alice.open, "/worm/record", opens.SHARE_WRITE) is Status.ACCESS
    for step in ((alice.remove,), (alice.rename, "/worm/moved"), (alice.set, {Attr.SIZE: 0})):
        assert status_of(step[0], "/worm/record", *step[1:]) is Status.ACCESS
    assert alice.contents("/worm/record") == b"final"


def test_hiding_and_vetoes_for_single_users_hold(machine):
    """Samba has them from 4.21, and an older one ignores those lines."""
    is_newer = subprocess.getoutput("smbd --version") >= "Version 4.21"
    *_, carol = machine.people
    for name in ("all", "his"):
        (machine.samba.root / "hiding" / name).touch()
    hidden = [
        [one.get(f"/hiding/{name}", Attr.HIDDEN) for name in ("all", "his")]
        for one in machine.people[:2]
    ]
    assert hidden == [[True, False], [True, is_newer]]
    assert carol.listing("/hiding") == ["all", "his"][: 2 - is_newer]
    machine.abegate("rule", "set", "/hiding", "--hide", "hidden")
    expected = [["his"], [] if is_newer else ["his"]]
    site.eventually(lambda: [one.listing("/hiding") for one in machine.people[:2]], expected)


def test_each_user_reaches_a_folder_by_their_own_symlink_to_it(machine):
    root = machine.samba.root
    (root / "films/old").mkdir(parents=True)
    (root / "films/old/film").write_text("text")
    subprocess.run(["chmod", "-R", "a+rX", root / "films"], check=True)
    for name in site.PEOPLE:
        (home := root / "wide" / name).mkdir(0o700)
        os.chown(home, site.UIDS[name], 0)
        (home / "films").symlink_to(root / "films")
    for name, one in [*zip(site.PEOPLE, machine.people, strict=True)] * 2:
        assert one.contents(f"/wide/{name}/films/old/film") == b"text"
    assert machine.people[0].listing("/wide/bob/films") is None


def test_folders_with_symlinks_to_each_other_are_found_after_a_move(machine):
    alice, *_ = machine.people
    top = machine.samba.root / "wide"
    for name in "abc":
        (top / name).mkdir()
        (top / name).chmod(0o755)
        for other in set("abc") - {name}:
            (top / name / other).symlink_to(f"../{other}")
    handles = [alice.handle(f"/wide/{name}") for name in "abc"]
    assert any([alice.listing(handle) for handle in handles])  # noqa: C419
    (moved := top / "moved").mkdir()
    moved.chmod(0o755)
    for name in "abc":
        (top / name).rename(moved / name)
    site.eventually(lambda: "c/" in alice.listing("/wide"), False)
    assert [alice.get(handle, Attr.TYPE) for handle in handles] == [2] * 3
    assert [alice.handle(f"/wide/moved/{name}") for name in "abc"] == handles


@pytest.mark.once
def test_options_that_are_added_later_hold_for_users_at_once_and_check_finds_them(scratch):
    with samba_machine.started(scratch(), {"first": "", "bin": "vfs objects = recycle"}) as machine:
        machine.prepare_for_gateway()
        config = machine.samba.config
        config.write_text(config.read_text().replace("[bin]", "[bin]\nrecycle:repository = later"))
        assert "run `abegate init --prepare-samba` again" in machine.abegate("check")
        with machine.serving() as (alice, *_):
            alice.put("/bin/file", b"text")
            alice.remove("/bin/file")
        assert (machine.samba.root / "bin/later/file").read_text() == "text"
        machine.prepare()
        assert "warning: 0" in machine.abegate("check")


def test_an_nfs4_acl_set_over_nfs_holds_over_smb(machine):
    alice, bob, carol = machine.people
    alice.put("/nfs4/plan", b"text", 0o600)
    machine.abegate("acl", "set", "/nfs4/plan", "--add", "allow:bob:read")
    site.eventually(lambda: [one.contents("/nfs4/plan") for one in (bob, carol)], [b"text", None])
    for name, expected in {"bob": b"text", "carol": None}.items():
        with closing(BySmb(machine.samba, name, "nfs4")) as smb:
            assert smb.attempt("contents", "/plan") == expected
    alice.remove("/nfs4/plan")
