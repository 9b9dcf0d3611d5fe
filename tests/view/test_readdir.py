"""Cookies, and the change attribute that keeps users' cached listings apart."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.lease import Oplock
from tests.lab.nfs import Client, fails_with


def fill(admin, folder, count, *readers):
    """Copies descriptors on the server's disk, which is far quicker than SMB."""
    for index, text in enumerate(readers):
        admin.write(f"{folder}/{index}", b"", admin.acl(text))
    disk = admin.on_disk(folder)
    stored = [os.getxattr(disk / str(i), "security.NTACL") for i in range(len(readers))]
    for index in range(len(readers), count):
        (disk / str(index)).touch()
        os.setxattr(disk / str(index), "security.NTACL", stored[index % len(stored)])


def test_the_change_attribute_moves_only_when_a_machines_user_does(gateway, alice, example):
    bob = Client(alice.session, site.user("bob"))
    values = [user.get(example, Attr.CHANGE) for user in (alice, alice, bob, alice)]
    assert values[0] == values[1]
    assert len(set(values)) == 3
    gateway.client("bob").listing(example)  # On another machine.
    assert alice.get(example, Attr.CHANGE) == values[3]
    for action in (lambda: bob.listing(example), lambda: bob.handle(f"{example}/b")):
        before = alice.attributes(example, Attr.CHANGE, Attr.TIME_MODIFY)
        action()
        after = alice.attributes(example, Attr.CHANGE, Attr.TIME_MODIFY)
        assert after[Attr.CHANGE] != before[Attr.CHANGE]
        assert after[Attr.TIME_MODIFY] == before[Attr.TIME_MODIFY]


@pytest.mark.as_service
def test_without_abe_users_share_the_change_attribute_and_cookies(admin, alice, new_folder):
    folder, bob = new_folder("plain"), Client(alice.session, site.user("bob"))
    fill(admin, folder, 2, "alice")
    assert alice.get(folder, Attr.CHANGE) == bob.get(folder, Attr.CHANGE)
    first, second = alice.page(folder, 0, 4096).entries
    assert bob.page(folder, first.cookie, 4096).entries == [second]


def test_a_cookie_is_good_only_for_its_user(alice, bob, example):
    with fails_with(Status.BAD_COOKIE):
        bob.page(example, alice.page(example, 0, 4096).entries[0].cookie, 4096)


def test_cookies_outlast_entries_coming_and_going(admin, alice, folder):
    fill(admin, folder, 60, "alice")
    first = alice.page(folder, 0, 600).entries
    last_seen = first[-1].name.decode()
    admin.remove(f"{folder}/{last_seen}")
    admin.write(f"{folder}/new", b"", admin.acl("alice"))
    site.eventually(lambda: {"new", last_seen} & set(alice.listing(folder)), {"new"})
    rest = alice.page(folder, first[-1].cookie, 65536).entries
    names = [entry.name for entry in first + rest if entry.name != b"new"]
    assert sorted(map(int, names)) == list(range(60))


@pytest.mark.parametrize(
    ("cookie", "size", "status"), [(1, 4096, "BAD_COOKIE"), (0, 20, "TOOSMALL")]
)
def test_bad_arguments(alice, example, cookie, size, status):
    with fails_with(Status[status]):
        alice.page(example, cookie, size)


def test_an_acl_that_may_not_be_read_fails_only_its_entry(admin, alice, new_folder):
    folder = new_folder("plain")
    fill(admin, folder, 2, "alice", "bob")
    entries = alice.page(folder, 0, 4096, Attr.ACL, Attr.RDATTR_ERROR).entries
    errors = {entry.name: alice.decode(entry.attributes)[Attr.RDATTR_ERROR] for entry in entries}
    assert errors == {b"0": Status.OK, b"1": Status.ACCESS}


@pytest.mark.slow
def test_files_deleted_during_a_slow_listing_stay_deleted(admin, alice, bob, folder):
    fill(admin, folder, 4000, "alice", "bob")

    def hers():
        return [f.name for f in admin.on_disk(folder).iterdir() if int(f.name) % 2 == 0]

    with ThreadPoolExecutor() as pool:
        listing = pool.submit(alice.listing, folder)
        for name in hers()[:400]:
            if not listing.done():
                admin.remove(f"{folder}/{name}")
                bob.get(folder, Attr.CHANGE)
    left = sorted(hers())
    assert len(left) < 2000
    site.eventually(lambda: alice.listing(folder), left)


@pytest.mark.slow
def test_a_large_folder_with_entries_that_spoil_a_shared_compound(admin, alice, smb, folder):
    for number in range(300):
        admin.write(f"{folder}/{number}", b"", admin.acl(("alice", "bob")[number % 2]))
    admin.on_disk(f"{folder}/dangling").symlink_to("nowhere")
    with ExitStack() as stack:
        held = [
            stack.enter_context(closing(Oplock(admin.samba, f"{folder}/{n}"))) for n in range(4)
        ]
        assert len(alice.listing(folder)) == 150
        assert all(oplock.is_broken for oplock in held)
    assert alice.listing(folder) == smb["alice"].listing(folder)


def test_a_listing_shows_no_acl_that_the_user_may_not_read(admin, alice, new_folder):
    folder = new_folder("plain")
    for name in ("alice", "bob"):
        admin.write(f"{folder}/{name}", b"", admin.acl(name))
    page = alice.page(folder, 0, 65536, Attr.RDATTR_ERROR, Attr.ACL)
    found = {entry.name: alice.decode(entry.attributes) for entry in page.entries}
    assert found[b"bob"] == {Attr.RDATTR_ERROR: Status.ACCESS}
    assert found[b"alice"][Attr.ACL] == alice.get(f"{folder}/alice", Attr.ACL)
