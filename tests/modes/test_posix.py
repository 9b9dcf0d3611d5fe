"""The bits that Samba cannot store on a POSIX share are emulated or refused."""

import os

import pytest

from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.console import console_of
from tests.lab.nfs import status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

STAFF = site.GROUPS["staff"].gid


@pytest.fixture
def home(admin, new_folder):
    os.chown(admin.on_disk(folder := new_folder("posix")), site.UIDS["alice"], STAFF)
    return folder


def chmod(user, path, mode):
    user.set(path, {Attr.MODE: mode})
    assert user.get(path, Attr.MODE) == mode


@pytest.mark.parametrize("how", ["mkdir", "chmod"])
@pytest.mark.parametrize(("mode", "status"), [(0o777, Status.OK), (0o1777, Status.ACCESS)])
def test_a_shared_folder_is_sticky_only_if_it_is_made_so(
    gateway, alice, bob, home, how, mode, status
):
    alice.make(f"{home}/d", mode=mode if how == "mkdir" else 0o755)
    chmod(alice, f"{home}/d", mode)
    alice.put(f"{home}/d/hers", b""), bob.put(f"{home}/d/his", b"")
    with console_of(gateway) as console:
        assert console.explain(f"{home}/d/hers", "bob").delete.granted == (status is Status.OK)
    assert status_of(bob.remove, f"{home}/d/hers") is status
    bob.remove(f"{home}/d/his")


def test_a_chmod_takes_no_sticky_bit_that_it_could_not_see(admin, alice, bob, home):
    admin.on_disk(home).chmod(0o1777)
    alice.put(f"{home}/hers", b"")
    chmod(alice, home, 0o757), chmod(alice, home, 0o777)
    assert status_of(bob.remove, f"{home}/hers") is Status.ACCESS


def test_a_folder_can_be_made_sticky_on_the_servers_disk(admin, alice, bob, home):
    alice.make(f"{home}/d"), alice.put(f"{home}/d/hers", b"")
    admin.on_disk(f"{home}/d").chmod(0o1777)
    site.eventually(lambda: bob.get(f"{home}/d", Attr.MODE), 0o777)
    assert status_of(bob.remove, f"{home}/d/hers") is Status.ACCESS


@pytest.mark.parametrize("new_files", ["client", "share"])
def test_a_setgid_folder_gives_its_group(admin, start_gateway, gateway, export, home, new_files):
    if new_files == "share":
        keys = {"new_files": "share"} if export.acts_as_user else {"directory_mask": "0775"}
        gateway = start_gateway(export("posix", **keys))
    alice, bob, carol = map(gateway.client, site.PEOPLE)
    chmod(alice, home, 0o2777)
    alice.set(home, {Attr.ACL: [*alice.get(home, Attr.ACL), basics.Ace(0, 0, 0x1, b"20004")]})
    bob.make(f"{home}/d", mode=0o775), bob.put(f"{home}/d/f", b"", 0o664)
    assert [admin.on_disk(f"{home}/{one}").stat().st_gid for one in ("d", "d/f")] == [STAFF] * 2
    assert [bob.get(f"{home}/{one}", Attr.MODE) >> 9 for one in ("d", "d/f")] == [2, 0]
    # Her own session can give no file a group that she is not in.
    if status_of(carol.put, f"{home}/hers", b"") is Status.OK:
        assert admin.on_disk(f"{home}/hers").stat().st_gid == STAFF
    else:
        assert export.acts_as_user
        assert not admin.on_disk(f"{home}/hers").exists()


@pytest.mark.parametrize("mode", [0o4755, 0o2755, 0o4644])
def test_a_setuid_or_setgid_program_is_refused(admin, alice, home, mode):
    alice.put(f"{home}/f", b"")
    assert status_of(alice.set, f"{home}/f", {Attr.MODE: mode}) is Status.PERM
    assert status_of(alice.create, f"{home}/g", mode) is Status.PERM
    assert (alice.listing(home), alice.get(f"{home}/f", Attr.MODE)) == (["f"], 0o644)


@pytest.mark.parametrize("mode", [0, 0o200, 0o044])
def test_an_owner_without_r_reads_nothing(alice, home, mode):
    alice.put(f"{home}/made", b"text", mode), alice.put(f"{home}/set", b"text")
    chmod(alice, f"{home}/set", mode)
    for path in (f"{home}/made", f"{home}/set"):
        alice.set(path, {Attr.OWNER_GROUP: b"%d" % STAFF})
        assert (alice.get(path, Attr.MODE), alice.contents(path)) == (mode, None)
        assert (status_of(alice.open, path, opens.SHARE_WRITE) is Status.OK) == bool(mode & 0o200)
        chmod(alice, path, 0o644)
        assert alice.contents(path) == b"text"


@pytest.mark.parametrize("bits", range(8))
def test_an_owners_bits_on_a_folder_count(alice, home, bits):
    alice.make(f"{home}/d"), alice.put(f"{home}/d/f", b"text"), alice.make(f"{home}/empty")
    handle = alice.handle(f"{home}/d/f")
    for name in ("d", "empty"):
        chmod(alice, f"{home}/{name}", bits << 6 | 0o055)
    assert (alice.listing(f"{home}/d") is not None) == bool(bits & 4)
    assert (alice.contents(handle) is not None) == bool(bits & 1)
    assert (status_of(alice.make, f"{home}/d/new") is Status.OK) == (bits & 3 == 3)
    assert (status_of(alice.remove, f"{home}/d/f") is Status.OK) == (bits & 3 == 3)
    alice.remove(f"{home}/empty")


def test_a_folders_link_count_promises_no_number_of_subfolders(alice, home):
    for name in ("d", "d/a", "d/b"):
        alice.make(f"{home}/{name}")
    assert [alice.get(f"{home}/{name}", Attr.NUMLINKS) for name in ("d", "d/a")] == [1, 1]
