"""[homes], and shares whose path names the user."""

from contextlib import closing

import pytest

from gateway.harness.nfs_session import Step
from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.setup.smb_conf import read_smb_conf
from tests.lab import samba_machine, site
from tests.lab.everyday_work import BySmb
from tests.lab.nfs import fails_with, status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

SHARES = {
    "homes": "path =\nvalid users = %S\nbrowseable = no\ncreate mask = 0700\ndirectory mask = 0700",
    "scans": "path = ROOT/scans/%u\nvalid users = @staff",
    "hand-in": "path = ROOT/hand-in/%U\ninherit owner = yes\ncreate mask = 0600\n"
    "hide unreadable = yes",
    "profiles": f"path = ROOT/profiles/%U\n{WINDOWS_ACLS}",
}


@pytest.fixture(scope="module")
def machine(scratch):
    with samba_machine.started(scratch(), SHARES) as machine:
        for name in ("alice", "carol"):
            for folder in (machine.folder_of(share, name) for share in list(SHARES)[1:]):
                folder.mkdir()
                folder.chmod(0o777)
        machine.said = machine.prepare_for_gateway()
        machine.configure("[cache]\nidle_seconds = 1")
        with machine.serving() as machine.people:
            yield machine


def sessions(machine):
    lines = machine.samba.run("smbstatus", "--processes").splitlines()
    return {words[1] for words in map(str.split, lines) if len(words) > 2} & set(site.PEOPLE)


def test_init_exports_a_folder_for_each_user(machine):
    assert machine.said.startswith("exported  /homes/NAME\nexported  /scans/NAME\n")


def test_each_user_has_their_own_folder_and_nobody_elses(machine):
    alice, bob, _ = machine.people
    machine.samba.homes["alice"].chmod(0o777)  # Over SMB `valid users` keeps bob out anyway.
    alice.put("/homes/alice/diary", b"hers")
    (on_disk := machine.samba.homes["alice"] / "diary").chmod(0o666)
    assert (on_disk.read_bytes(), on_disk.stat().st_uid) == (b"hers", site.UIDS["alice"])
    assert (alice.listing("/homes"), bob.listing("/homes")) == (["alice/"], ["bob/"])
    handle = alice.handle("/homes/alice/diary")
    assert [bool(one.get("/homes/alice", Attr.SPACE_TOTAL)) for one in (alice, bob)] == [
        True,
        False,
    ]
    for other in (bob, machine.client("root"), machine.client(12345)):
        assert other.listing("/homes/alice") is None
        assert other.contents(handle) is None
        for step in (other.handle, other.remove, other.make):
            assert status_of(step, "/homes/alice/diary") is Status.ACCESS
        assert status_of(other.get, handle, Attr.SIZE) is Status.ACCESS
        assert status_of(other.set, "/homes/alice", {Attr.MODE: 0o700}) is not Status.OK


def test_root_can_look_a_home_up_to_mount_it(machine):
    root = machine.client("root")
    assert root.get("/homes/carol", Attr.TYPE) == 2
    assert root.call("/homes/carol", Step(Op.LOOKUPP), Step(Op.GETFH)).handle == root.handle(
        "/homes"
    )
    for name in ("stranger", "Alice", "staff", "gateway", "root", "scans"):
        assert status_of(root.get, f"/homes/{name}", Attr.TYPE) in (Status.NOENT, Status.ACCESS)


def test_a_home_is_in_its_owners_private_view(machine):
    _, bob, _ = machine.people
    bob.put("/by-user/bob/homes/bob/notes", b"his")
    assert bob.listing("/by-user/bob/homes") == ["bob/"]
    assert bob.contents("/homes/bob/notes") == b"his"


def test_a_user_whom_the_share_refuses_or_who_has_no_folder_is_refused_at_once(machine):
    listings = [
        one.listing(f"/scans/{name}") for name, one in zip(site.PEOPLE, machine.people, strict=True)
    ]
    assert listings == [[], None, None]


def test_nothing_is_renamed_from_one_folder_into_another(machine):
    alice, *_ = machine.people
    alice.put("/scans/alice/page", b"text")
    with fails_with(Status.XDEV):
        alice.rename("/scans/alice/page", "/homes/alice/page")
    alice.remove("/scans/alice/page")


def test_an_owner_fills_and_dates_a_read_only_file_as_git_and_cp_do(machine):
    *_, carol = machine.people
    carol.put("/homes/carol/object", b"packed", mode=0o400)
    carol.set("/homes/carol/object", {Attr.TIME_MODIFY_SET: basics.Time(10**9, 0)})
    found = (machine.samba.homes["carol"] / "object").stat()
    assert (found.st_mode & 0o707, found.st_mtime, found.st_size) == (0o400, 10**9, 6)
    assert carol.get("/homes/carol/object", Attr.MODE) == 0o400
    with fails_with(Status.ACCESS):
        carol.open("/homes/carol/object", opens.SHARE_WRITE)


def test_a_file_that_its_creator_could_not_open_is_refused(machine):
    with fails_with(Status.ACCESS):
        machine.people[0].put("/hand-in/alice/essay", b"text")


def test_a_change_over_smb_shows(machine):
    _, bob, _ = machine.people
    bob.make("/homes/bob/inbox")
    assert bob.listing("/homes/bob/inbox") == []
    with closing(BySmb(machine.samba, "bob", "bob")) as smb:
        assert smb.attempt("create", "/inbox/letter")
    site.eventually(lambda: bob.listing("/homes/bob/inbox"), ["letter"], seconds=20)


def test_an_idle_home_is_closed_and_its_filehandles_open_it_again(machine):
    alice, bob, _ = machine.people
    alice.make("/homes/alice/deep")
    alice.put("/homes/alice/deep/file", b"kept")
    handle = alice.handle("/homes/alice/deep/file")
    held = bob.create("/homes/bob/held")
    site.eventually(lambda: sessions(machine), {"bob"})
    bob.write("/homes/bob/held", held, b"still open")
    bob.close("/homes/bob/held", held)
    site.eventually(lambda: sessions(machine), set())
    assert bob.contents(handle) is None
    assert alice.contents(handle) == b"kept"
    assert alice.handle("/homes/alice/deep/file") == handle


def test_the_administrators_commands_reach_into_a_home(machine):
    machine.people[2].put("/homes/carol/plan", b"text")
    assert "plan" in machine.abegate("ls", "/homes/carol", "--as", "carol")
    for name, may_read in (("carol", True), ("bob", False)):
        found = machine.abegate("explain", "/homes/carol/plan", "--as", name, "--json")
        assert found["read"]["granted"] is may_read


def test_turning_the_share_off_later_counts_and_no_copy_of_it_is_offered(scratch):
    with samba_machine.started(scratch(), {"homes": "path =", "other": ""}) as machine:
        machine.prepare_for_gateway()
        text = machine.samba.config.read_text().replace("[homes]", "[homes]\navailable = no")
        (as_read := scratch() / "smb.conf").write_text(text.replace("%I", "127.0.0.3"))
        shares = read_smb_conf(as_read).shares
        assert [share.name for share in shares if share.is_on("available")] == ["other"]


def test_filehandles_outlast_a_restart_and_never_lead_to_a_new_user_of_the_same_name(scratch):
    with samba_machine.started(scratch(), {"homes": "path ="}) as machine:
        machine.prepare_for_gateway()
        with machine.serving() as (alice, bob, _):
            alice.put("/homes/alice/file", b"hers")
            bob.put("/homes/bob/file", b"his")
            hers, his = alice.handle("/homes/alice/file"), bob.handle("/homes/bob/file")
        machine.samba.run("pdbedit", "--delete", "--user", "bob")
        machine.samba.run("pdbedit", "-a", "-t", "-u", "bob", text="pw\npw\n")
        with machine.serving() as (alice, bob, _):
            assert alice.contents(hers) == b"hers"
            assert status_of(bob.contents, his) is Status.STALE


def test_modes_work_in_a_home_folder_with_windows_acls(machine):
    alice, top = machine.people[0], "/profiles/alice/d"
    alice.make(top), alice.put(f"{top}/object", b"text", 0o444)
    for path, mode in ((top, 0o700), (f"{top}/object", 0), (f"{top}/object", 0o444), (top, 0o755)):
        alice.set(path, {Attr.MODE: mode})
        assert alice.get(path, Attr.MODE) == mode
    assert alice.contents(f"{top}/object") == b"text"
    assert status_of(machine.client("root").handle, top) is Status.ACCESS
    alice.remove(f"{top}/object"), alice.remove(top)
