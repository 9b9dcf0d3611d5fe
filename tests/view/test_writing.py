"""Creating, writing, removing and renaming, and who may."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from smb.smb_structs import OperationFailure

from gateway.acl import rights
from gateway.common import dos
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, names, opens
from gateway.nfs.wire.numbers import Attr, FileType, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import outcome, status_of


@pytest.fixture(params=["abe", "posix"])
def home(request, admin, new_folder):
    """alice may change it; bob may read it."""
    folder = new_folder(request.param, "alice:m bob", flags=INHERITABLE)
    if request.param == "posix":
        os.chown(admin.on_disk(folder), site.UIDS["alice"], 0)
    return folder


def test_a_file_is_its_creators_and_holds_what_was_written(admin, alice, smb, home):
    alice.put(f"{home}/f", b"long first text")
    alice.put(f"{home}/f", b"second")
    assert smb["bob"].contents(f"{home}/f") == b"second"
    assert admin.descriptor(f"{home}/f").owner == admin.sids["alice"]
    assert alice.attributes(f"{home}/f", Attr.OWNER, Attr.OWNER_GROUP, Attr.SIZE) == {
        Attr.SIZE: 6,
        Attr.OWNER: b"20001",
        Attr.OWNER_GROUP: b"20001",
    }


def test_a_reader_can_change_nothing(admin, alice, bob, home):
    path = f"{home}/f"
    alice.put(path, b"hers")
    before, stateid = admin.descriptor(path), bob.open(path)
    attempts = [
        (bob.put, path, b"his"),
        (bob.put, f"{home}/new", b"his"),
        (bob.write, path, stateid, b"his"),
        (bob.write, path, basics.ANONYMOUS_STATEID, b"his"),
        (bob.make, f"{home}/d"),
        (bob.remove, path),
        (bob.rename, path, f"{home}/g"),
        (bob.link, path, f"{home}/g"),
        (bob.lock, path, stateid, 0, 1),
        *((bob.set, path, {number: value}) for number, value in {
            Attr.SIZE: 0, Attr.MODE: 0o600, Attr.OWNER: b"20002", Attr.OWNER_GROUP: b"21000",
            Attr.ACL: [], Attr.HIDDEN: True, Attr.TIME_MODIFY_SET: None,
        }.items()),
    ]  # fmt: skip
    for action, *arguments in attempts:
        assert status_of(action, *arguments) in (Status.ACCESS, Status.PERM, Status.OPENMODE)
    assert (alice.listing(home), alice.contents(path)) == (["f"], b"hers")
    assert admin.descriptor(path) == before


def test_a_read_only_client_can_change_nothing(admin, alice, start_gateway, home):
    alice.put(f"{home}/f", b"text")
    share = home.split("/")[1]
    her = start_gateway(site.export(admin.samba, share, clients=["*(insecure)"])).client("alice")
    path = f"{home}/f"
    assert {
        status_of(her.put, path, b""),
        status_of(her.put, f"{home}/new", b""),
        status_of(her.remove, path),
        status_of(her.set, path, {Attr.SIZE: 0}),
        status_of(her.write, path, basics.ANONYMOUS_STATEID, b"x"),
    } == {Status.ROFS}


def test_the_creator_writes_whatever_the_mode(alice, home):
    stateid = alice.create(f"{home}/f", mode=0o444)
    alice.write(f"{home}/f", stateid, b"text")
    alice.set(f"{home}/f", {Attr.SIZE: 3}, stateid)
    assert alice.contents(f"{home}/f") == b"tex"


def test_an_exclusive_create_can_be_repeated_only_by_its_maker(gateway, alice, home):
    def create(client, verifier):
        how = opens.Exclusive41(verifier, client.encode({Attr.MODE: 0o644}))
        return status_of(client.create, f"{home}/f", 0, how)

    assert create(alice, b"verifier") is create(alice, b"verifier") is Status.OK
    assert create(alice, b"another!") is status_of(alice.create, f"{home}/f") is Status.EXIST


def test_another_case_or_an_alias_never_overwrites(admin, alice, home):
    alice.put(f"{home}/Makefile.long", b"precious")
    alice.put(f"{home}/other", b"other")
    alias = admin.short_name(f"{home}/Makefile.long")
    for name in ("makefile.long", alias):
        assert status_of(alice.put, f"{home}/{name}", b"") is Status.EXIST
        assert status_of(alice.rename, f"{home}/other", f"{home}/{name}") is Status.EXIST
        assert status_of(alice.remove, f"{home}/{name}") is Status.NOENT
    alice.rename(f"{home}/Makefile.long", f"{home}/MAKEFILE.long")
    assert alice.listing(home) == ["MAKEFILE.long", "other"]
    assert alice.contents(f"{home}/MAKEFILE.long") == b"precious"


def test_handles_follow_renames_and_links_and_end_with_the_file(alice, home):
    alice.make(f"{home}/d")
    alice.put(f"{home}/d/f", b"moved")
    alice.put(f"{home}/victim", b"replaced")
    moved, victim = alice.handle(f"{home}/d/f"), alice.handle(f"{home}/victim")
    alice.link(moved, f"{home}/link")
    alice.rename(f"{home}/d", f"{home}/e")
    alice.rename(f"{home}/e/f", f"{home}/victim")
    assert alice.get(moved, Attr.NUMLINKS) == 2
    alice.remove(f"{home}/link")
    assert (alice.contents(moved), alice.get(moved, Attr.NUMLINKS)) == (b"moved", 1)
    assert outcome(alice.contents, victim) is Status.STALE
    assert outcome(alice.rename, f"{home}/e", f"{home}/e/inside") is Status.INVAL
    alice.remove(f"{home}/e")
    assert alice.listing(home) == ["victim"]


def test_a_name_is_free_at_once_though_its_file_is_still_open(alice, bob, home):
    alice.put(f"{home}/f", b"old")
    handle = bob.handle(f"{home}/f")
    stateid = bob.open(handle)
    alice.remove(f"{home}/f")
    alice.put(f"{home}/f", b"new")
    assert (alice.listing(home), bob.read(handle, stateid)) == (["f"], b"old")
    bob.close(handle, stateid)


def test_a_folder_that_is_not_empty_stays(alice, home):
    alice.make(f"{home}/d")
    alice.put(f"{home}/d/f", b"")
    assert outcome(alice.remove, f"{home}/d") is Status.NOTEMPTY
    assert alice.listing(f"{home}/d") == ["f"]


def test_the_read_only_bit_holds(admin, alice, home):
    path = f"{home}/f"
    alice.put(path, b"text")
    admin.set_basics(path, dos.READ_ONLY)
    assert status_of(alice.put, path, b"") is Status.ACCESS
    alice.set(path, {Attr.MODE: 0o644})
    alice.put(path, b"")


def test_special_files_are_stored_as_linux_stores_them(admin, alice, start_gateway, home):
    kinds = {"l": names.Symlink(b"../target"), "p": names.Fifo(), "s": names.Socket()}
    for name, what in kinds.items():
        alice.make(f"{home}/{name}", what)
    assert outcome(alice.make, f"{home}/c", names.CharacterDevice(1, 3)) is Status.PERM
    stored = {name: admin.on_disk(f"{home}/{name}").read_bytes() for name in kinds}
    digest = hashlib.md5(b"../target").hexdigest()
    assert stored["l"] == f"XSym\n0009\n{digest}\n../target\n".ljust(1067).encode()
    assert (stored["p"], stored["s"]) == (b"LnxFIFO\0", b"LnxSOCK\0")

    afresh = start_gateway(site.export(admin.samba, home.split("/")[1])).client("alice")
    types = [afresh.get(f"{home}/{name}", Attr.TYPE) for name in kinds]
    assert types == [FileType.LNK, FileType.FIFO, FileType.SOCK]
    assert afresh.call(f"{home}/l", Step(Op.READLINK)).target == b"../target"


def test_times_and_bits_set_while_writing_outlast_the_close(admin, alice, home):
    stateid, path = alice.create(f"{home}/.f"), f"{home}/f"
    alice.write(f"{home}/.f", stateid, b"text", stable=0)
    alice.set(f"{home}/.f", {Attr.TIME_MODIFY_SET: basics.Time(10**9, 100), Attr.SYSTEM: True})
    alice.rename(f"{home}/.f", path)
    alice.close(path, stateid)
    assert admin.on_disk(path).stat().st_mtime_ns == 10**18 + 100
    assert alice.attributes(path, Attr.HIDDEN, Attr.SYSTEM) == {
        Attr.HIDDEN: False,
        Attr.SYSTEM: True,
    }


def test_closing_does_not_move_the_time_of_a_write(alice, home):
    stateid, path = alice.create(f"{home}/f"), f"{home}/f"
    created = alice.get(path, Attr.TIME_MODIFY)
    alice.write(path, stateid, b"text")
    written = alice.get(path, Attr.TIME_MODIFY)
    alice.close(path, stateid)
    assert created != written == alice.get(path, Attr.TIME_MODIFY)


def test_a_folders_time_moves_again_after_it_was_set(alice, home):
    assert alice.listing(home) == []
    alice.set(home, {Attr.TIME_MODIFY_SET: basics.Time(10**9, 0)})
    assert alice.get(home, Attr.TIME_MODIFY).seconds == 10**9
    alice.put(f"{home}/f", b"")
    assert alice.get(home, Attr.TIME_MODIFY).seconds > 10**9


def test_owner_rights_alone_add_to_a_folder_as_over_smb(admin, alice, smb, new_folder):
    folder = new_folder("abe", "owner-rights:f", owner="alice")
    with suppress(OperationFailure):
        smb["alice"].connection.createDirectory("abe", f"{folder[4:]}/smb")
    expected = Status.OK if admin.on_disk(f"{folder}/smb").exists() else Status.ACCESS
    assert status_of(alice.make, f"{folder}/nfs") is expected


@pytest.mark.as_service
def test_a_world_writable_folder_is_sticky(admin, alice, bob, new_folder):
    folder = new_folder("posix")
    admin.on_disk(folder).chmod(0o777)
    alice.put(f"{folder}/hers", b"", mode=0o666)
    bob.put(f"{folder}/his", b"")
    assert status_of(bob.remove, f"{folder}/hers") is Status.ACCESS
    assert status_of(bob.rename, f"{folder}/his", f"{folder}/hers") is Status.ACCESS
    alice.remove(f"{folder}/hers")


def test_a_change_is_checked_against_the_acl_of_this_moment(admin, alice, new_folder):
    folder = new_folder("abe", "alice:m", flags=INHERITABLE)
    for name in "abc":
        alice.put(f"{folder}/{name}", b"text")
    for name, attempt in {
        "a": lambda path: alice.remove(path),
        "b": lambda path: alice.put(path, b""),
        "c": lambda path: alice.set(path, {Attr.HIDDEN: True}),
    }.items():
        alice.listing(folder)
        admin.secure(f"{folder}/{name}", admin.acl("alice"))
        assert status_of(attempt, f"{folder}/{name}") is Status.ACCESS


def test_an_smb_users_reservation_holds(admin, alice, new_folder):
    folder = new_folder("abe", "alice:m", flags=INHERITABLE)
    alice.put(f"{folder}/f", b"text")
    with admin.opened(f"{folder}/f", rights.READ, share_mode=1):
        assert status_of(alice.put, f"{folder}/f", b"") is Status.SHARE_DENIED
        assert status_of(alice.remove, f"{folder}/f") is Status.FILE_OPEN
        alice.put(f"{folder}/g", b"")
        assert status_of(alice.rename, f"{folder}/g", f"{folder}/f") is Status.FILE_OPEN
        assert alice.contents(f"{folder}/f") == b"text"


@pytest.mark.slow
def test_racing_opens_and_closes_all_succeed(gateway, new_folder):
    folder = new_folder("abe", "alice:m", flags=INHERITABLE)
    reader, *writers = (gateway.client("alice") for _ in range(3))
    with ThreadPoolExecutor() as pool:
        for number in range(25):
            list(pool.map(lambda w, n=number: w.put(f"{folder}/{n}", b"first"), writers))
        reader.open(f"{folder}/0")  # So that each close narrows the handle instead of ending it.
        list(pool.map(lambda w: [w.put(f"{folder}/0", b"again") for _ in range(40)], writers))
    assert (len(reader.listing(folder)), reader.contents(f"{folder}/0")) == (25, b"again")


def test_a_create_that_fails_leaves_nothing(admin, alice, new_folder):
    folder = new_folder("abe", "alice:f", flags=INHERITABLE)
    # Within SMB's limit, but more than the server's file system can store.
    acl = [basics.Ace(0, 0, 1, b"S-1-5-21-1-2-3-%d" % rid) for rid in range(1700)]
    how = opens.Guarded(alice.encode({Attr.ACL: acl}))
    assert status_of(alice.create, f"{folder}/f", 0, how) is not Status.OK
    assert list(admin.on_disk(folder).iterdir()) == []
