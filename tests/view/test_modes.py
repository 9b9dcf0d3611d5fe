"""Modes, owners and ACLs that clients set."""

import io
import os
import subprocess
from dataclasses import replace

import pytest

from gateway.nfs.wire import basics
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import outcome, status_of

EXECUTE = 0x20


@pytest.fixture
def team(new_folder):
    return new_folder("abe", "staff:m", flags=INHERITABLE)


@pytest.fixture
def posix_home(admin, new_folder):
    folder = new_folder("posix")
    os.chown(admin.on_disk(folder), site.UIDS["alice"], 21000)
    return folder


@pytest.mark.parametrize("acl", ["staff:m", "staff:m owner-rights:m"])
def test_a_private_file_is_its_creators_alone_until_it_is_opened_up(
    admin, alice, smb, new_folder, acl
):
    folder = new_folder("abe", acl, flags=INHERITABLE)
    alice.put(f"{folder}/plain", b"")
    alice.put(f"{folder}/key", b"secret", mode=0o600)
    assert alice.get(f"{folder}/key", Attr.MODE) == 0o600
    assert smb["bob"].contents(f"{folder}/key") is None
    alice.set(f"{folder}/key", {Attr.MODE: 0o644})
    assert admin.descriptor(f"{folder}/key") == admin.descriptor(f"{folder}/plain")


def test_a_private_folder_shields_its_files_and_then_passes_on(admin, alice, smb, team):
    alice.put(f"{team}/plain", b"")
    alice.make(f"{team}/d", mode=0o700)
    alice.make(f"{team}/d/sub")
    alice.put(f"{team}/d/sub/f", b"text")
    alice.put(f"{team}/d/key", b"secret", mode=0o600)
    alice.put(f"{team}/d/sub/later", b"secret")
    alice.set(f"{team}/d/sub/later", {Attr.MODE: 0o600})
    assert smb["bob"].contents(f"{team}/d/sub/f") is None
    alice.set(f"{team}/d", {Attr.MODE: 0o755})
    assert admin.descriptor(f"{team}/d/sub/f") == admin.descriptor(f"{team}/plain")
    assert smb["bob"].contents(f"{team}/d/key") is None
    assert smb["bob"].contents(f"{team}/d/sub/later") is None


def test_opening_a_folder_up_gives_no_file_more_than_it_asked_for(admin, alice, smb, new_folder):
    folder = new_folder("abe", "staff:m everyone")
    alice.make(f"{folder}/d", mode=0o700)
    alice.put(f"{folder}/d/group", b"text", mode=0o640)
    alice.put(f"{folder}/d/protected", b"text")
    admin.secure(
        f"{folder}/d/protected", replace(admin.acl("alice:f", owner="alice"), control=0x1004)
    )
    alice.set(f"{folder}/d", {Attr.MODE: 0o755})
    assert [smb[name].contents(f"{folder}/d/group") for name in ("bob", "carol")] == [b"text", None]
    assert smb["bob"].contents(f"{folder}/d/protected") is None


def test_a_file_moved_out_of_a_private_folder_can_be_opened_up(alice, smb, team):
    alice.make(f"{team}/d", mode=0o700)
    alice.put(f"{team}/d/f", b"text")
    alice.rename(f"{team}/d/f", f"{team}/f")
    alice.set(f"{team}/f", {Attr.MODE: 0o644})
    assert smb["bob"].contents(f"{team}/f") == b"text"


def test_chmod_loses_no_entry_and_widens_nothing(admin, alice, smb, team):
    path = f"{team}/f"
    admin.write(path, b"text", admin.acl("-carol alice:m bob", owner="alice"))
    before = admin.descriptor(path)
    alice.set(path, {Attr.MODE: 0o600})
    assert (alice.get(path, Attr.MODE), smb["bob"].contents(path)) == (0o600, None)
    alice.set(path, {Attr.MODE: 0o666})
    assert admin.descriptor(path) == before


def test_execute_bits_are_those_that_were_set(alice, team):
    path = f"{team}/f"
    alice.put(path, b"")
    assert (alice.get(path, Attr.MODE) & 0o111, alice.access(path) & EXECUTE) == (0, 0)
    alice.set(path, {Attr.MODE: 0o755})
    assert (alice.get(path, Attr.MODE) & 0o111, alice.access(path) & EXECUTE) == (0o111, EXECUTE)


def test_a_chmod_that_changes_nothing_succeeds_for_anyone(alice, bob, team):
    alice.put(f"{team}/f", b"")
    bob.set(f"{team}/f", {Attr.MODE: bob.get(f"{team}/f", Attr.MODE)})
    assert outcome(bob.set, f"{team}/f", {Attr.MODE: 0o600}) is Status.PERM


@pytest.mark.parametrize(("option", "status"), [("ignore", Status.OK), ("refuse", Status.PERM)])
def test_an_export_can_turn_chmod_off(admin, start_gateway, team, option, status):
    alice = start_gateway(site.export(admin.samba, "abe", chmod=option)).client("alice")
    alice.put(f"{team}/f", b"")
    before = admin.descriptor(f"{team}/f")
    assert status_of(alice.set, f"{team}/f", {Attr.MODE: 0o700}) is status
    assert admin.descriptor(f"{team}/f") == before


def test_a_folder_that_passes_nothing_on_makes_nothing_public(alice, smb, new_folder):
    folder = new_folder("abe", "alice:m bob:m")
    alice.put(f"{folder}/f", b"text")
    assert [smb[name].contents(f"{folder}/f") for name in site.PEOPLE] == [b"text", b"text", None]


def test_nor_does_it_give_everyone_the_groups_bits(alice, smb, new_folder):
    folder = new_folder("abe", "staff:m everyone")
    alice.put(f"{folder}/f", b"text", mode=0o640)
    assert [smb[name].contents(f"{folder}/f") for name in site.PEOPLE] == [b"text", b"text", None]


def test_only_oneself_and_ones_own_groups_can_be_given_a_file(admin, alice, team):
    path = f"{team}/f"
    admin.write(path, b"", admin.acl("alice:f", group="eng"))
    assert outcome(alice.set, path, {Attr.OWNER: b"20002"}) is Status.PERM
    assert outcome(alice.set, path, {Attr.OWNER_GROUP: b"20002"}) is Status.PERM
    assert outcome(alice.set, path, {Attr.OWNER: b"alice@lab"}) is Status.BADOWNER
    alice.set(path, {Attr.OWNER: b"20001", Attr.OWNER_GROUP: b"21000"})
    assert admin.descriptor(path) == admin.acl("alice:f", owner="alice", group="staff")


@pytest.mark.parametrize("attribute", [Attr.ACL, Attr.DACL])
def test_an_acl_survives_the_round_trip(admin, alice, new_folder, attribute):
    text = "-bob:m S-1-5-21-1-2-3-4 S-1-22-1-20003 alice:f everyone S-1-5-18:f"
    folder = new_folder("abe", text, flags=INHERITABLE | 0x10)
    before = admin.descriptor(folder)
    shown = alice.get(folder, attribute)
    entries = shown if attribute == Attr.ACL else shown.entries
    entries.append(basics.Ace(0, 0x40, 0x1, b"21001"))
    alice.set(folder, {attribute: shown})
    *kept, added = admin.descriptor(folder).dacl
    assert (tuple(kept), added.sid) == (before.dacl, admin.sids["eng"])


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o604, 0o755, 0o444, 0o664])
def test_on_posix_a_mode_means_what_it_says(admin, alice, posix_home, mode):
    alice.put(f"{posix_home}/made", b"", mode)
    alice.put(f"{posix_home}/set", b"", 0o666)
    alice.set(f"{posix_home}/set", {Attr.MODE: mode})
    for name in ("made", "set"):
        alice.set(f"{posix_home}/{name}", {Attr.OWNER_GROUP: b"21000"})
        assert alice.get(f"{posix_home}/{name}", Attr.MODE) == mode
        # The server's own kernel, asked as the owner, a member of each group, and a stranger.
        for uid, gid, shift in ((20001, 9, 6), (9, 21000, 3), (9, 20001, 0), (9, 9, 0)):
            tests = "; ".join(f"test -{flag} {name}; echo -n $?" for flag in "rwx")
            said = subprocess.check_output(
                tests,
                shell=True,
                cwd=admin.on_disk(posix_home),
                user=uid,
                group=gid,
                extra_groups=[],
            )
            assert int(said, 2) ^ 7 == mode >> shift & 7, (name, uid, gid)


def test_on_posix_a_new_file_takes_the_default_acl_and_the_setgid_group(
    admin, alice, smb, posix_home
):
    disk = admin.on_disk(posix_home)
    disk.chmod(0o2755)
    subprocess.run(["setfacl", "-m", "d:u:20003:rwx,d:o::0", disk], check=True)
    alice.make(f"{posix_home}/d")
    alice.put(f"{posix_home}/d/f", b"text", 0o644)
    assert (disk / "d/f").stat().st_gid == 21000
    assert smb["carol"].contents(f"{posix_home}/d/f") == b"text"
    alice.set(f"{posix_home}/d/f", {Attr.MODE: 0o600})
    assert smb["carol"].contents(f"{posix_home}/d/f") is None


@pytest.mark.parametrize("mode", [0o755, 0o775])
def test_on_posix_a_folders_maker_gains_nothing_on_what_others_put_there(
    admin, alice, bob, smb, posix_home, mode
):
    acl = "d:u:20002:rwx,d:g::r-x,d:o::0"
    subprocess.run(["setfacl", "-m", acl, admin.on_disk(posix_home)], check=True)
    alice.make(f"{posix_home}/d", mode=mode)
    alice.set(f"{posix_home}/d", {Attr.MODE: 0o777})
    smb["carol"].connection.storeFile("posix", f"{posix_home[6:]}/d/f", io.BytesIO(b"text"))
    assert smb["alice"].contents(f"{posix_home}/d/f") is None
    assert bob.contents(f"{posix_home}/d/f") == b"text"


def test_on_posix_an_acl_can_be_set(alice, smb, posix_home):
    path = f"{posix_home}/f"
    alice.put(path, b"text", 0o600)
    alice.set(path, {Attr.ACL: [*alice.get(path, Attr.ACL), basics.Ace(0, 0, 0x1, b"20003")]})
    assert [smb[name].contents(path) for name in site.PEOPLE] == [b"text", None, b"text"]


def test_on_posix_an_acl_never_grants_more_than_it_says(alice, bob, posix_home):
    path, everyone = f"{posix_home}/f", basics.Ace(0, 0, 0x7, b"EVERYONE@")
    alice.put(path, b"text")
    not_eng = basics.Ace(1, 0x40, 0x1, b"21001")
    assert outcome(alice.set, path, {Attr.ACL: [not_eng, everyone]}) is Status.INVAL
    for acl in ([basics.Ace(1, 0, 0x2, b"20002"), everyone], [basics.Ace(0, 0, 0x5, b"20002")]):
        alice.set(path, {Attr.ACL: acl})
        assert (bob.contents(path), status_of(bob.put, path, b"")) == (b"text", Status.ACCESS)
