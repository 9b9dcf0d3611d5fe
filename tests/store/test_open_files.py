"""The times and sizes of files that are open, with a name or without one."""

import os

import pytest

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import status_of
from tests.lab.site import eventually

pytestmark = pytest.mark.newer_samba

LONG_AGO = basics.Time(480_000_000, 0)
ANYONE = basics.ANONYMOUS_STATEID


@pytest.fixture
def path(new_folder):
    return new_folder("plain", "everyone:f", flags=INHERITABLE) + "/f"


def mtime(client, where):
    moment = client.get(where, Attr.TIME_MODIFY)
    return moment.seconds * 10**9 + moment.nanoseconds


def append_over_smb(admin, path):
    with admin.opened(path, rights.WRITE) as opened:
        admin.connection.writeFile(*opened, b"smb", admin.on_disk(path).stat().st_size)


@pytest.mark.parametrize("stable", [data.UNSTABLE, data.FILE_SYNC])
@pytest.mark.parametrize("closes", [False, True], ids=["writer", "reader"])
def test_an_smb_users_write_moves_the_mtime_of_an_open_file(
    admin, alice, bob, path, stable, closes
):
    stateid = alice.create(path)
    bob.open(path)
    alice.write(path, stateid, b"nfs", stable=stable)
    mtime(alice, path)
    alice.commit(path)
    if closes:
        alice.close(path, stateid)
    before = mtime(alice, path)
    eventually(lambda: append_over_smb(admin, path) or mtime(alice, path) > before, True)
    moved = mtime(alice, path)
    if not closes:
        alice.close(path, stateid)
    assert admin.on_disk(path).stat().st_mtime_ns >= moved


@pytest.mark.parametrize("stable", [data.UNSTABLE, data.FILE_SYNC])
def test_the_mtime_moves_with_a_write_and_then_stays(admin, alice, path, stable):
    admin.write(path, b"", admin.acl("alice:f"))
    admin.set_basics(path, modified=LONG_AGO.seconds)
    stateid = alice.open(path, access=opens.SHARE_BOTH)
    for _ in range(2):
        alice.write(path, stateid, b"text", stable=stable)
        shown = mtime(alice, path)
        assert shown > LONG_AGO.seconds * 10**9
        alice.commit(path)
        alice.commit(path)
    alice.close(path, stateid)
    assert mtime(alice, path) == shown == admin.on_disk(path).stat().st_mtime_ns // 100 * 100


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["strict sync = yes", "strict sync = no"])
def test_a_time_that_is_set_outlasts_a_commit_and_the_close(start_samba, start_gateway, setting):
    samba = start_samba(settings=setting)
    (samba.root / "posix").chmod(0o777)
    alice = start_gateway(site.export(samba, "posix")).client("alice")
    stateid = alice.create(path := "/posix/f")
    alice.write(path, stateid, b"text", stable=data.UNSTABLE)
    alice.set(path, {Attr.TIME_MODIFY_SET: LONG_AGO})
    alice.commit(path)
    assert (samba.root / "posix/f").stat().st_mtime == LONG_AGO.seconds
    alice.close(path, stateid)
    assert (samba.root / "posix/f").stat().st_mtime == LONG_AGO.seconds
    assert alice.get(path, Attr.TIME_MODIFY) == LONG_AGO


def replace_over_nfs(admin, alice, path):
    alice.rename(f"{path}.new", path)


def replace_on_disk(admin, alice, path):
    admin.on_disk(f"{path}.new").rename(admin.on_disk(path))


def unlink(admin, alice, path):
    alice.remove(path)
    alice.rename(f"{path}.new", path)


@pytest.mark.parametrize("share", ["plain", "posix"])
@pytest.mark.parametrize("lose_name", [replace_over_nfs, replace_on_disk, unlink])
def test_a_file_that_has_lost_its_name_still_works(
    gateway, admin, alice, bob, new_folder, share, lose_name
):
    if share == "posix":
        admin.on_disk(folder := new_folder(share)).chmod(0o775)
        os.chown(admin.on_disk(folder), 0, site.GROUPS["staff"].gid)
    else:
        folder = new_folder(share, "everyone:f", flags=INHERITABLE)
    stateid, handle = bob.create(path := f"{folder}/f"), bob.handle(path)
    verifier = bob.write(handle, stateid, b"first").verifier
    looks = bob.attributes(handle, Attr.MODE, Attr.OWNER, Attr.OWNER_GROUP)
    alice.put(f"{path}.new", b"other")
    log, other = gateway.log, admin.on_disk(f"{path}.new").stat()
    lose_name(admin, alice, path)
    eventually(lambda: bob.get(handle, Attr.NUMLINKS), 0)

    bob.write(handle, stateid, b" second", 5, data.UNSTABLE)
    assert bob.attributes(handle, *looks) == looks
    assert bob.commit(handle) == verifier
    for size, expected in [(7, b"first s"), (9, b"first s\0\0"), (20, b"first s" + bytes(13))]:
        bob.set(handle, {Attr.SIZE: size}, stateid)
        assert (bob.get(handle, Attr.SIZE), bob.read(handle, stateid)) == (size, expected)
    bob.set(handle, {Attr.SIZE: 2}, stateid)
    bob.write(handle, stateid, b"!", 3)
    assert bob.read(handle, stateid) == b"fi\0!"
    bob.set(handle, {Attr.MODE: 0o600, Attr.TIME_MODIFY_SET: LONG_AGO})
    assert bob.attributes(handle, Attr.MODE, Attr.TIME_MODIFY) == {
        Attr.MODE: 0o600,
        Attr.TIME_MODIFY: LONG_AGO,
    }
    assert bob.access(handle)
    assert status_of(alice.set, handle, {Attr.MODE: 0o666}) is Status.STALE
    bob.close(handle, stateid)

    now = admin.on_disk(path).stat()
    assert (now.st_mtime_ns, now.st_mode) == (other.st_mtime_ns, other.st_mode)
    assert (alice.contents(path), alice.commit(path)) == (b"other", verifier)
    assert "admin users" not in gateway.log.removeprefix(log)


def test_only_its_owner_changes_the_mode_of_a_file_without_a_name(admin, alice, bob, new_folder):
    admin.on_disk(folder := new_folder("posix")).chmod(0o777)
    alice.put(path := f"{folder}/f", b"text", 0o666)
    bob.open(handle := bob.handle(path), access=opens.SHARE_BOTH)
    alice.remove(path)
    assert status_of(bob.set, handle, {Attr.MODE: 0o777}) is Status.PERM


def test_a_size_beyond_the_servers_largest_is_too_big(admin, alice, path):
    alice.put(path, b"text")
    size = 2**62
    with pytest.raises(OSError, match="File too large"), admin.on_disk(path).open("r+b") as file:
        file.truncate(size)
    copy = data.CopyArgs(data.CloneArgs(ANYONE, ANYONE, 0, size, 0), True, True, 0)
    alice.put(source := f"{path}.source", b"text")
    assert [
        status_of(alice.set, path, {Attr.SIZE: size}),
        status_of(alice.write, path, ANYONE, b"x", size),
        status_of(alice.between, source, path, Step(Op.COPY, copy)),
    ] == [Status.FBIG] * 3
    assert alice.contents(path) == b"text"
