"""Modes under Windows ACLs."""

from contextlib import closing
from dataclasses import replace

import pytest

from gateway.acl import descriptor
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, names
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]


def mode_of(user, path):
    return user.get(path, Attr.MODE)


def chmod(user, path, mode):
    return status_of(user.set, path, {Attr.MODE: mode})


@pytest.mark.parametrize(
    ("acl", "derived", "after_640"),
    [
        ("staff:m", 0o660, 0o640),
        ("alice:f bob S-1-5-18:f S-1-5-32-544:f", 0o640, 0o640),
        ("alice:m authenticated", 0o644, 0o644),
        ("alice:m S-1-5-32-545:m", 0o666, 0o644),
    ],
)
def test_a_mode_is_derived_and_then_remembered(alice, new_folder, acl, derived, after_640):
    alice.put(path := f"{new_folder('abe', acl, flags=INHERITABLE)}/f", b"")
    assert mode_of(alice, path) == derived
    assert (chmod(alice, path, 0o640), mode_of(alice, path)) == (Status.OK, after_640)


def test_a_remembered_mode_shuts_nobody_out_and_goes_with_the_acl(admin, alice, bob, team):
    alice.put(path := f"{team}/f", b"")
    before = admin.descriptor(path)
    chmod(alice, path, 0o644)
    bob.put(path, b"his")
    alice.rename(path, moved := f"{team}/g")
    assert (mode_of(bob, moved), admin.descriptor(moved)) == (0o644, before)
    admin.secure(moved, admin.acl("staff:m carol", "alice"))
    site.eventually(lambda: mode_of(alice, moved), 0o660)


@pytest.mark.parametrize(
    ("mode", "umask", "shown"), [(0o777, 0o022, 0o770), (0o755, 0o022, 0o755), (0o777, 0, 0o777)]
)
def test_mkdirs_mode_is_remembered_unless_the_umask_made_it(alice, team, mode, umask, shown):
    given = alice.encode({Attr.MODE_UMASK: basics.ModeAndUmask(mode, umask)})
    alice.call(team, Step(Op.CREATE, names.CreateArgs(names.Directory(), b"d", given)))
    assert mode_of(alice, f"{team}/d") == shown


def test_an_export_can_keep_the_cautious_sketch(start_gateway, export, team):
    alice = start_gateway(export("abe", modes="cautious")).client("alice")
    alice.put(path := f"{team}/f", b"")
    assert (chmod(alice, path, 0o644), mode_of(alice, path)) == (Status.OK, 0o666)
    assert (chmod(alice, path, 0o600), mode_of(alice, path)) == (Status.OK, 0o600)


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
@pytest.mark.once
def test_what_is_remembered_lasts(request, scratch, smb, export, team, database):
    url = request.getfixturevalue("postgres").new_database() if database == "postgres" else None
    modes = {"d": 0o700, "d/f": 0o644, "shared": 0o3775}
    with closing(site.Gateway(scratch(), [export("abe")], database=url)) as first:
        alice = first.client("alice")
        alice.make(f"{team}/d"), alice.make(f"{team}/shared"), alice.put(f"{team}/d/f", b"text")
        for name in reversed(modes):
            chmod(alice, f"{team}/{name}", modes[name])
    with closing(
        site.Gateway(scratch() if url else first.folder, [export("abe")], database=url)
    ) as next_one:
        alice = next_one.client("alice")
        assert {name: mode_of(alice, f"{team}/{name}") for name in modes} == modes
        chmod(alice, f"{team}/d", 0o755)
    assert smb["bob"].contents(f"{team}/d/f") == b"text"


def test_a_private_folder_shuts_its_tree_and_gives_back_each_acl(admin, alice, bob, smb, team):
    alice.make(f"{team}/d"), alice.make(f"{team}/d/sub")
    alice.put(f"{team}/d/sub/f", b"text"), alice.put(f"{team}/d/key", b"text")
    admin.write(f"{team}/d/named", b"text", admin.acl("-carol alice:m bob", "alice"))
    chmod(alice, f"{team}/d/key", 0o600)
    paths = [f"{team}/d{name}" for name in ("", "/sub", "/sub/f", "/key", "/named")]
    site.eventually(lambda: "named" in alice.listing(f"{team}/d"), True)
    before = [(admin.descriptor(path), mode_of(alice, path)) for path in paths]
    handle = bob.handle(f"{team}/d/sub/f")
    assert chmod(alice, f"{team}/d", 0o700) is Status.OK
    alice.put(f"{team}/d/sub/new", b"text")
    admin.write(f"{team}/d/by-smb", b"text")
    for name in ("sub/f", "named", "sub/new", "by-smb"):
        assert [smb[one].contents(f"{team}/d/{name}") for one in ("alice", "bob")] == [
            b"text",
            None,
        ]
    assert bob.contents(handle) is None
    assert mode_of(alice, f"{team}/d/sub/f") == before[2][1]
    chmod(alice, f"{team}/d", 0o755)
    assert [(admin.descriptor(path), mode_of(alice, path)) for path in paths] == before
    assert admin.descriptor(f"{team}/d/sub/new") == admin.descriptor(f"{team}/d/sub/f")


def test_a_folder_that_cannot_be_made_private_stays_as_it_is(admin, alice, bob, team):
    alice.make(f"{team}/d"), alice.put(f"{team}/d/hers", b""), bob.put(f"{team}/d/his", b"")
    before = [admin.descriptor(f"{team}/d{name}") for name in ("", "/hers", "/his")]
    assert chmod(alice, f"{team}/d", 0o700) is Status.PERM
    assert [admin.descriptor(f"{team}/d{name}") for name in ("", "/hers", "/his")] == before
    alice.make(f"{team}/private", mode=0o700)
    assert status_of(alice.rename, f"{team}/d", f"{team}/private/d") is Status.XDEV
    assert status_of(alice.rename, f"{team}/d/hers", f"{team}/private/f") is Status.OK
    assert bob.contents(alice.handle(f"{team}/private/f")) is None


def test_a_refusal_by_the_server_half_way_is_undone(admin, alice, smb, export, team):
    alice.make(f"{team}/d"), alice.make(f"{team}/d/sub")
    alice.put(f"{team}/d/f", b"text"), alice.put(f"{team}/d/sub/g", b"")
    admin.on_disk(f"{team}/d/sub").chmod(0)  # Which no descriptor shows, and root passes.
    expected = (Status.PERM, b"text") if export.acts_as_user else (Status.OK, None)
    assert (chmod(alice, f"{team}/d", 0o700), smb["bob"].contents(f"{team}/d/f")) == expected


@pytest.mark.parametrize("how", ["made private", "chmod"])
@pytest.mark.parametrize("acl", ["alice:m eng", "alice:m eng owner-rights:m"])
def test_what_leaves_a_private_folder_inherits_anew(admin, alice, smb, new_folder, team, acl, how):
    place = new_folder("abe", acl, flags=INHERITABLE)
    alice.put(f"{place}/plain", b""), alice.make(f"{place}/folder")
    alice.make(temporary := f"{team}/t", mode=0o700 if how == "made private" else 0o755)
    chmod(alice, temporary, 0o700)
    alice.make(f"{temporary}/tree"), alice.make(f"{temporary}/tree/secret", mode=0o700)
    for name, mode in {
        "f": 0o644,
        "l": 0o444,
        "tree/f": 0o644,
        "tree/key": 0o600,
        "tree/secret/f": 0o644,
    }.items():
        alice.put(f"{temporary}/{name}", b"text", mode)
    alice.rename(f"{temporary}/f", f"{place}/f")
    alice.link(f"{temporary}/l", f"{place}/l")
    alice.remove(f"{temporary}/l")
    alice.rename(f"{temporary}/tree", f"{place}/tree")
    for name, twin in {"f": "plain", "l": "plain", "tree": "folder", "tree/f": "plain"}.items():
        assert admin.descriptor(f"{place}/{name}") == admin.descriptor(f"{place}/{twin}"), name
    assert [smb["carol"].contents(f"{place}/tree/{name}") for name in ("key", "secret/f")] == [
        None
    ] * 2


def test_a_hard_link_outside_keeps_a_file_shared(alice, smb, team):
    alice.put(f"{team}/f", b"text"), alice.make(f"{team}/d", mode=0o700)
    alice.link(f"{team}/f", f"{team}/d/f")
    assert smb["bob"].contents(f"{team}/f") == b"text"
    alice.remove(f"{team}/f")
    assert smb["bob"].contents(f"{team}/d/f") is None


def test_a_folder_that_passes_nothing_on_can_be_private_and_used(alice, smb, new_folder):
    alice.make(top := f"{new_folder('abe', 'staff:m')}/d")
    chmod(alice, top, 0o700)
    alice.put(f"{top}/f", b"text")
    assert [smb[name].contents(f"{top}/f") for name in ("alice", "bob")] == [b"text", None]
    chmod(alice, top, 0o755)
    assert smb["bob"].contents(f"{top}/f") == b"text"


def test_a_file_made_over_smb_in_a_private_folder_keeps_its_entries_when_opened(
    admin, alice, smb, new_folder
):
    top = new_folder("abe", "alice:f bob", owner="alice", flags=INHERITABLE)
    chmod(alice, top, 0o700)
    with admin.on_disk("/abe/source").open("w+b") as source:
        smb["alice"].connection.storeFile("abe", f"{top[4:]}/f", source)
    chmod(alice, top, 0o755)
    assert smb["bob"].contents(f"{top}/f") is None
    chmod(alice, f"{top}/f", 0o644)
    assert set(admin.descriptor(f"{top}/f").dacl) == set(admin.acl("alice:f bob").dacl)


@pytest.mark.parametrize("first", [0o644, 0o600])
def test_a_mode_of_0_is_true_and_can_be_undone(admin, alice, smb, team, first):
    alice.put(f"{team}/plain", b""), alice.put(path := f"{team}/f", b"text", first)
    assert (chmod(alice, path, 0), mode_of(alice, path)) == (Status.OK, 0)
    assert smb["alice"].contents(path) is None
    assert (chmod(alice, path, 0o666), mode_of(alice, path)) == (Status.OK, 0o666)
    assert admin.descriptor(path) == admin.descriptor(f"{team}/plain")


@pytest.mark.parametrize("mode", [0o611, 0o111, 0o201])
def test_execute_bits_alone_share_no_file(alice, smb, team, mode):
    alice.put(path := f"{team}/f", b"text")
    assert (chmod(alice, path, mode), mode_of(alice, path)) == (Status.OK, mode)
    assert smb["bob"].contents(path) is None


def test_a_folder_without_write_bits_takes_no_change(alice, bob, team):
    alice.make(f"{team}/d"), alice.put(f"{team}/d/f", b"")
    chmod(alice, f"{team}/d", 0o555)
    for user in (alice, bob):
        assert status_of(user.put, f"{team}/d/g", b"") is Status.ACCESS
        assert status_of(user.remove, f"{team}/d/f") is Status.ACCESS
    chmod(alice, f"{team}/d", 0o1775)
    bob.put(f"{team}/d/his", b""), bob.remove(f"{team}/d/his")
    assert status_of(bob.remove, f"{team}/d/f") is Status.ACCESS


def test_only_its_owner_makes_a_file_private(admin, alice, bob, new_folder):
    alice.put(path := f"{new_folder('abe', 'staff:f', flags=INHERITABLE)}/f", b"")
    assert [chmod(bob, path, mode) for mode in (0o600, 0o644)] == [Status.PERM, Status.OK]


def test_an_acl_that_only_looks_private_is_not_replaced(admin, alice, team):
    acl = admin.acl("alice:f S-1-5-32-544:f", "alice")
    admin.write(
        path := f"{team}/f", b"", replace(acl, control=acl.control | descriptor.DACL_PROTECTED)
    )
    before = admin.descriptor(path)
    for mode in (0o600, 0o644):
        assert (chmod(alice, path, mode), admin.descriptor(path)) == (Status.OK, before)


@pytest.mark.parametrize("way", ["replacing", "moving aside", "unwatched"])
@pytest.mark.parametrize("mode", [0o644, 0o755])
def test_saving_from_windows_keeps_the_execute_bits(admin, gateway, alice, team, mode, way):
    alice.put(path := f"{team}/doc", b"old", mode)
    admin.write(f"{team}/new.tmp", b"new")
    if way == "unwatched":
        gateway.restart()
        alice = gateway.client("alice")
    else:
        site.eventually(lambda: alice.listing(team), ["doc", "new.tmp"])
    if way == "moving aside":
        admin.rename(path, f"{team}/old.tmp")
    admin.rename(f"{team}/new.tmp", path, replace=True)
    if way == "moving aside":
        admin.remove(f"{team}/old.tmp")
    site.eventually(lambda: alice.listing(team), ["doc"])
    site.eventually(lambda: alice.contents(path), b"new")
    assert mode_of(alice, path) & 0o100 == mode & 0o100


@pytest.mark.parametrize("which", ["d", "d/sub"])
def test_a_folder_that_an_earlier_release_shut_is_shut_in_full(admin, alice, smb, team, which):
    alice.make(f"{team}/d"), alice.make(f"{team}/d/sub"), alice.put(f"{team}/d/sub/f", b"text")
    acl = admin.descriptor(f"{team}/{which}")
    front = admin.acl("alice:f -everyone:f").dacl
    admin.secure(f"{team}/{which}", replace(acl, dacl=(*front, *acl.dacl)))
    site.eventually(lambda: mode_of(alice, f"{team}/{which}"), 0o700)
    chmod(alice, f"{team}/d", 0o700)
    alice.put(f"{team}/d/sub/g", b"text")
    assert [smb["bob"].contents(f"{team}/d/sub/{name}") for name in "fg"] == [None, None]
    chmod(alice, f"{team}/d", 0o755)
    assert smb["bob"].contents(f"{team}/d/sub/g") == (b"text" if which == "d" else None)
    chmod(alice, f"{team}/d/sub", 0o755)
    assert admin.descriptor(f"{team}/{which}") == acl


def test_a_file_that_was_shared_again_over_smb_is_shut_when_moved_in(admin, alice, smb, team):
    alice.put(f"{team}/f", b"text", 0o600), alice.make(f"{team}/d", mode=0o700)
    admin.secure(f"{team}/f", admin.acl("staff:m", "alice"))
    alice.rename(f"{team}/f", f"{team}/d/f")
    assert smb["bob"].contents(f"{team}/d/f") is None


def test_entries_that_are_only_like_chmods_stay(admin, alice, team):
    admin.write(path := f"{team}/f", b"", admin.acl("bob:m -everyone:f staff:m", "alice"))
    before = admin.descriptor(path)
    assert (chmod(alice, path, 0o644), admin.descriptor(path)) == (Status.OK, before)


def test_a_temporary_folder_works_where_new_files_go_to_the_folders_owner(
    start_gateway, export, smb, new_folder
):
    keys = {"new_files": "share"} if export.acts_as_user else {}
    alice = start_gateway(export("inheriting", **keys)).client("alice")
    top = new_folder("inheriting", "staff:m", owner="carol", flags=INHERITABLE)
    alice.make(f"{top}/t", mode=0o700), alice.put(f"{top}/t/f", b"text")
    alice.put(f"{top}/saved", b"text", 0o600)
    assert [smb["bob"].contents(f"{top}/{name}") for name in ("t/f", "saved")] == [None] * 2
    alice.rename(f"{top}/t/f", f"{top}/f"), chmod(alice, f"{top}/saved", 0o644)
    assert [smb["bob"].contents(f"{top}/{name}") for name in ("f", "saved")] == [b"text"] * 2
