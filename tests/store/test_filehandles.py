"""A filehandle follows its file, and never comes to mean another."""

import itertools
import os
import time

import pytest

from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.nfs import outcome, status_of


def reuse_inode(admin, number, path):
    """Create `path`, on that inode if the file system is one that reuses them."""
    for attempt in range(50):
        admin.write(path, b"another file", admin.acl("alice"))
        if admin.on_disk(path).stat().st_ino == number or attempt == 49:
            return
        admin.rename(path, f"{path}.spare{attempt}")


def test_handles_follow_renames_made_over_smb(admin, alice, example, new_folder):
    handle, number = alice.handle(f"{example}/a"), alice.get(f"{example}/a", Attr.FILEID)
    elsewhere = new_folder()
    for old, new in [
        (f"{example}/a", f"{example}/renamed"),
        (f"{example}/renamed", f"{elsewhere}/moved"),
        (elsewhere, f"{example}/with-its-folder"),
    ]:
        admin.rename(old, new)
        assert alice.contents(handle) == b"text of a"
    site.eventually(lambda: outcome(alice.handle, f"{example}/with-its-folder/moved"), handle)
    assert alice.get(handle, Attr.FILEID) == number


def test_handles_and_nfs_metadata_outlast_a_crash_and_a_move_meanwhile(
    admin, start_gateway, folder
):
    gateway = start_gateway(site.export(admin.samba, "abe"))
    admin.make_directory(f"{folder}/d", admin.acl("alice"))
    admin.write(f"{folder}/d/f", b"text", admin.acl("alice:m"))
    alice = gateway.client("alice")
    handles = [alice.handle(path) for path in ("/", "/abe", f"{folder}/d", f"{folder}/d/f")]
    numbers = [alice.get(handle, Attr.FILEID) for handle in handles]
    alice.set(handles[-1], {Attr.UNCACHEABLE_FILE_DATA: True})
    gateway.server.kill()
    admin.rename(f"{folder}/d", f"{folder}/e")
    gateway.server.start()
    alice = gateway.client("alice")
    assert [alice.get(handle, Attr.FILEID) for handle in handles] == numbers
    assert alice.get(f"{folder}/e/f", Attr.UNCACHEABLE_FILE_DATA)
    assert alice.listing(handles[2]) == ["f"]


@pytest.mark.parametrize("how", ["delete", "rotate", "forge the creation time"])
def test_a_reused_inode_is_another_file(admin, alice, folder, how):
    path = f"{folder}/log"
    admin.write(path, b"first", admin.acl("alice"))
    admin.set_basics(path, created=10**9)
    handle, inode = alice.handle(path), admin.on_disk(path).stat().st_ino
    if how == "rotate":
        admin.rename(path, f"{path}.1")
    admin.remove(f"{path}.1" if how == "rotate" else path)
    reuse_inode(admin, inode, path)
    if how == "forge the creation time":
        admin.set_basics(path, created=10**9)
    site.eventually(lambda: outcome(alice.contents, path), b"another file")
    assert outcome(alice.contents, handle) is Status.STALE


def test_setting_the_creation_time_keeps_the_handle(admin, alice, example):
    handle = alice.handle(f"{example}/a")
    admin.set_basics(f"{example}/a", created=10**9)
    site.eventually(lambda: alice.get(handle, Attr.TIME_CREATE).seconds, 10**9)


def test_a_folder_made_on_disk_keeps_its_handle_though_its_creation_time_drifts(
    admin, start_gateway, new_folder
):
    gateway, folder = start_gateway(site.export(admin.samba, "posix")), new_folder("posix")
    handle = gateway.client("alice").handle(folder)
    gateway.server.kill()
    os.utime(admin.on_disk(folder), (time.time() - 50, time.time() - 100))
    gateway.server.start()
    assert gateway.client("alice").listing(handle) == []


@pytest.mark.newer_samba
def test_a_folder_made_on_disk_keeps_its_handle_when_used_and_renamed(admin, alice, new_folder):
    top = new_folder("posix")
    admin.on_disk(f"{top}/0").mkdir(0o755)
    handle = alice.handle(f"{top}/0")
    for step in range(3):
        before = alice.listing(top)
        admin.on_disk(f"{top}/last{step}").touch()  # Once this shows, no notification is under way.
        site.eventually(lambda before=before: len(alice.listing(top)) > len(before), True)
        os.utime(admin.on_disk(f"{top}/{step}"), (10**9 + step + 1, 10**9 + step))
        admin.rename(f"{top}/{step}", f"{top}/{step + 1}")
        assert alice.handle(f"{top}/{step + 1}") == handle


def test_a_folder_that_reuses_a_renamed_ones_inode_is_another(admin, alice, new_folder):
    top = new_folder("posix")
    (old := admin.on_disk(f"{top}/old")).mkdir(0o755)
    os.utime(old, (10**9, 10**9))
    handle, inode = alice.handle(f"{top}/old"), old.stat().st_ino
    admin.rename(f"{top}/old", f"{top}/renamed")
    admin.remove(f"{top}/renamed")
    site.eventually(lambda: alice.listing(top), [])
    for attempt in itertools.count():
        (new := admin.on_disk(f"{top}/{attempt}")).mkdir(0o755)
        if new.stat().st_ino == inode or attempt > 100:
            break
    assert alice.handle(f"{top}/{attempt}") != handle
    assert outcome(alice.listing, handle) is Status.STALE


def test_a_file_made_on_disk_keeps_its_handle_through_renames(admin, alice, new_folder):
    folder = new_folder("posix")
    admin.on_disk(f"{folder}/0").write_text("text")
    os.utime(admin.on_disk(f"{folder}/0"), ns=(10**18 - 1, 10**18 - 1))
    handle = alice.handle(f"{folder}/0")
    for step in range(3):
        admin.on_disk(f"{folder}/{step}").rename(admin.on_disk(f"{folder}/{step + 1}"))
        assert alice.handle(f"{folder}/{step + 1}") == handle


def test_a_deleted_file_lasts_while_it_is_open(admin, alice, example):
    handle = alice.handle(f"{example}/a")
    stateid = alice.open(handle)
    admin.remove(f"{example}/a")
    assert alice.read(handle, stateid) == b"text of a"
    assert alice.get(handle, Attr.SIZE) == 9
    alice.close(handle, stateid)
    site.eventually(lambda: status_of(alice.get, handle, Attr.SIZE), Status.STALE)
