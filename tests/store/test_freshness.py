"""Changes made elsewhere show, long before the 30 s for which the cache is trusted are up."""

import pytest

from gateway.acl import rights
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.newer_samba import samba_version
from tests.lab.nfs import outcome
from tests.lab.site import eventually

pytestmark = pytest.mark.newer_samba


def test_names_and_acls_changed_over_smb_show(admin, alice, example):
    changes = [
        (lambda: admin.secure(f"{example}/c", admin.acl("alice")), ["a", "b", "c"]),
        (lambda: admin.secure(f"{example}/a", admin.acl("bob")), ["b", "c"]),
        (lambda: admin.rename(f"{example}/b", f"{example}/B"), ["B", "c"]),
        (lambda: admin.remove(f"{example}/c"), ["B"]),
        (lambda: admin.make_directory(f"{example}/d", admin.acl("alice")), ["B", "d/"]),
    ]
    for change, expected in changes:
        alice.listing(example)
        before = alice.get(example, Attr.CHANGE)
        change()
        eventually(lambda before=before: alice.get(example, Attr.CHANGE) != before, True)
        eventually(lambda: alice.listing(example), expected)


def test_a_chmod_on_the_servers_disk_shows(admin, alice, new_folder):
    folder = new_folder("posix")
    admin.on_disk(f"{folder}/f").touch(0o644)
    assert alice.listing(folder) == ["f"]
    admin.on_disk(f"{folder}/f").chmod(0o600)
    eventually(lambda: alice.listing(folder), [])


def test_each_write_through_an_open_handle_moves_the_change_attribute(admin, alice, example):
    path = f"{example}/a"
    with admin.opened(path, rights.WRITE) as (tree, handle):
        for text in (b"1", b"2"):
            before = alice.get(path, Attr.CHANGE)
            admin.connection.writeFile(tree, handle, text)
            eventually(lambda before=before: alice.get(path, Attr.CHANGE) != before, True)


def test_a_watched_folder_can_be_deleted(admin, alice, folder):
    admin.make_directory(f"{folder}/d", admin.acl("alice"))
    assert alice.listing(f"{folder}/d") == []
    admin.remove(f"{folder}/d")
    eventually(admin.on_disk(f"{folder}/d").exists, False)


def test_one_watch_can_cover_the_tree(admin, start_gateway, example):
    alice = start_gateway(site.export(admin.samba, "abe", watch="tree")).client("alice")
    assert alice.listing(example) == ["a", "b"]
    admin.rename(f"{example}/a", f"{example}/z")
    eventually(lambda: alice.listing(example), ["b", "z"])


def test_watches_stay_within_their_bound(admin, start_gateway, folder):
    alice = start_gateway(site.export(admin.samba, "abe"), cache={"max_folders": 16}).client(
        "alice"
    )
    for index in range(40):
        admin.on_disk(f"{folder}/{index}").mkdir()
    for index in range(40):
        assert alice.listing(f"{folder}/{index}") == []
    held = lambda: admin.samba.run("smbstatus", "--locks").count(f" {folder[5:]}/")  # noqa: E731
    # From 4.22 each has a lease too.
    eventually(lambda: 0 < held() <= (32 if samba_version() >= (4, 22) else 16), True)
    admin.on_disk(f"{folder}/0/f").touch()
    assert alice.listing(f"{folder}/0") == ["f"]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["change notify = no", "kernel change notify = no"])
def test_unreported_changes_show_within_the_bound(start_samba, start_gateway, setting):
    samba = start_samba(settings=setting)
    disk = samba.root / "posix"
    (disk / "private").mkdir(0o700)
    (disk / "f").write_text("old")
    gateway = start_gateway(site.export(samba, "posix"), cache={"max_age_seconds": 1})
    alice = gateway.client("alice")
    gateway.client("bob").open("/posix/f")  # An open handle must not keep its old name alive.
    (disk / "f").rename(disk / "private/f")
    (disk / "f").write_text("new")
    eventually(lambda: outcome(alice.contents, "/posix/f"), b"new")


@pytest.mark.slow
def test_service_returns_after_samba_does(start_samba, start_gateway):
    samba = start_samba()
    admin = Admin(samba)
    admin.write("/abe/f", b"text", admin.acl("alice"))
    alice = start_gateway(site.export(samba, "abe")).client("alice")
    handle = alice.handle("/abe/f")
    stateid = alice.open(handle)
    samba.stop()
    eventually(lambda: outcome(alice.listing, "/abe"), Status.DELAY)
    assert outcome(alice.read, handle, stateid) is Status.DELAY
    samba.start()
    eventually(lambda: outcome(alice.read, handle, stateid), b"text")
    eventually(lambda: outcome(alice.listing, "/abe"), ["f"])
