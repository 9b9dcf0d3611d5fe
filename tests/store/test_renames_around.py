"""What the gateway holds open for itself keeps no SMB user from renaming or removing a folder."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from impacket.smb3 import SessionError

from gateway.acl import rights
from gateway.nfs.wire import basics
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import outcome, status_of
from tests.lab.site import eventually

pytestmark = pytest.mark.newer_samba


@pytest.fixture
def top(admin, new_folder):
    """It holds a/b/c/f."""
    top = new_folder(acl="everyone:f", flags=INHERITABLE)
    for path in ("a", "a/b", "a/b/c"):
        admin.make_directory(f"{top}/{path}")
    admin.write(f"{top}/a/b/c/f", b"text")
    return top


def smb_can(action, *arguments):
    try:
        action(*arguments)
    except SessionError:
        return False
    return True


def test_a_folder_above_a_watch_can_be_renamed(admin, alice, top):
    assert alice.listing(f"{top}/a/b/c") == ["f"]
    handle = alice.handle(f"{top}/a/b/c")
    admin.rename(f"{top}/a", f"{top}/z")
    eventually(lambda: alice.listing(top), ["z/"])
    assert alice.listing(handle) == ["f"]


def test_a_rename_may_follow_changes_at_once(admin, alice, top):
    """Each change in a folder breaks its lease."""
    for turn in range(20):
        old, new = (f"{top}/{name}" for name in ("az", "za")[turn % 2])
        eventually(lambda old=old: status_of(alice.listing, f"{old}/b/c"), Status.OK)
        for folder in (f"{old}/b/c", f"{old}/b", old):
            admin.write(f"{folder}/{turn}", b"")
        admin.rename(old, new)


def test_a_watch_outlasts_changes_in_its_folder(admin, alice, top):
    folder, expected = f"{top}/a/b/c", ["f"]
    for name in "ghi":
        assert alice.listing(folder) == expected
        admin.write(f"{folder}/{name}", b"")
        expected.append(name)
        eventually(lambda: alice.listing(folder), expected)
    admin.secure(f"{folder}/f", admin.acl("bob"))
    eventually(lambda: alice.listing(folder), ["g", "h", "i"])
    admin.on_disk(f"{folder}/g").unlink()
    eventually(lambda: alice.listing(folder), ["h", "i"])


def test_folders_can_be_renamed_while_they_are_listed(admin, gateway, top):
    has_ended = threading.Event()
    for index in range(30):
        admin.write(f"{top}/a/b/c/{index}", b"")

    def keep_listing(client, handle):
        while not has_ended.is_set():
            assert status_of(client.listing, handle) in (Status.OK, Status.DELAY)
            outcome(client.handle, f"{top}/a/b/c/missing")

    clients = [gateway.client(name) for name in ("alice", "bob")]
    handle = clients[0].handle(f"{top}/a/b/c")
    with ThreadPoolExecutor() as pool:
        listers = [pool.submit(keep_listing, client, handle) for client in clients]
        try:
            for turn in range(20):
                old, new = f"{top}/a{turn or ''}", f"{top}/a{turn + 1}"
                admin.rename(old, new)
                admin.secure(f"{new}/b/c/f", admin.acl("everyone"))
        finally:
            has_ended.set()
    for lister in listers:
        lister.result()


def test_a_folder_above_an_export_can_be_renamed(admin, start_gateway, top):
    gateway = start_gateway(site.export(admin.samba, f"{top[1:]}/a/b", "/b"))
    assert gateway.client("alice").listing("/b/c") == ["f"]
    admin.rename(top, f"{top}-moved")


def test_a_folder_with_an_open_file_is_as_busy_as_over_smb(admin, alice, top):
    file = f"{top}/a/b/c/f"
    with closing(Admin(admin.samba, admin.sids)) as other, other.opened(file, rights.READ_DATA):
        if is_allowed := smb_can(admin.rename, f"{top}/a", f"{top}/z"):
            admin.rename(f"{top}/z", f"{top}/a")
    handle = alice.handle(file)
    stateid = alice.open(handle)
    status = status_of(alice.rename, f"{top}/a", f"{top}/y")
    assert status is (Status.OK if is_allowed else Status.FILE_OPEN)
    assert alice.read(handle, stateid) == b"text"
    alice.close(handle, stateid)
    alice.rename(f"{top}/y" if is_allowed else f"{top}/a", f"{top}/x")


def test_a_folder_that_another_gateway_watches_can_be_renamed(admin, alice, start_gateway, top):
    bob = start_gateway(site.export(admin.samba, "abe")).client("bob")
    assert bob.listing(f"{top}/a/b/c") == ["f"]
    alice.rename(f"{top}/a", f"{top}/z")
    eventually(lambda: bob.listing(top), ["z/"])
    assert bob.listing(f"{top}/z/b/c") == ["f"]
    alice.remove(f"{top}/z/b/c/f")
    alice.remove(f"{top}/z/b/c")
    eventually(admin.on_disk(f"{top}/z/b/c").exists, False)


def test_an_open_file_can_be_replaced(admin, alice, bob, top):
    handle = bob.handle(f"{top}/a/b/c/f")
    stateid = bob.open(handle)
    alice.put(f"{top}/new", b"other")
    alice.rename(f"{top}/new", f"{top}/a/b/c/f")
    assert alice.contents(f"{top}/a/b/c/f") == b"other"
    assert bob.read(handle, stateid) == b"text"
    bob.close(handle, stateid)
    assert [path.name for path in admin.on_disk(f"{top}/a/b/c").iterdir()] == ["f"]


def test_a_time_set_on_a_folder_above_a_watch_moves_again(admin, alice, top):
    """Samba reports a time that was set for as long as anything has the folder open."""
    assert alice.listing(f"{top}/a/b/c") == ["f"]
    alice.set(f"{top}/a", {Attr.TIME_MODIFY_SET: basics.Time(10**9, 0)})
    assert alice.get(f"{top}/a", Attr.TIME_MODIFY).seconds == 10**9
    admin.write(f"{top}/a/new", b"")
    eventually(lambda: alice.get(f"{top}/a", Attr.TIME_MODIFY).seconds > 10**9, True)


def test_a_share_without_leases_lets_folders_be_renamed(start_samba, start_gateway):
    samba = start_samba(shares={"plain": f"{site.WINDOWS_ACLS}oplocks = no\n"})
    alice = start_gateway(site.export(samba, "plain")).client("alice")
    with closing(Admin(samba)) as admin:
        top = admin.new_folder("plain", flags=INHERITABLE)
        admin.make_directory(f"{top}/a")
        assert alice.listing(f"{top}/a") == []
        admin.write(f"{top}/a/f", b"")
        eventually(lambda: alice.listing(f"{top}/a"), ["f"])
        admin.rename(top, f"{top}-moved")
