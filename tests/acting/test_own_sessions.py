"""What NFS needs still works where each user has a session, and so an SMB handle, of their own."""

from dataclasses import replace

import pytest

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, locks, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import Client, status_of
from tests.lab.reloading import is_locked, reload

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]


@pytest.fixture
def path(alice, new_folder):
    folder = new_folder("plain", "staff:m", flags=INHERITABLE)
    alice.put(f"{folder}/f", b"0123456789")
    return f"{folder}/f"


@pytest.mark.parametrize("kind", [locks.READ, locks.WRITE])
def test_one_users_lock_is_advisory_to_another_and_holds_against_smb(admin, alice, bob, path, kind):
    hers, his = (user.open(path, opens.SHARE_BOTH) for user in (alice, bob))
    held = alice.lock(path, hers, 0, 4, kind)
    alice.lock(path, hers, 20, 4, kind, b"m")
    bob.lock(path, his, 6, 2)
    assert status_of(bob.lock, path, his, 3, 1) is Status.DENIED
    bob.write(path, his, b"abcdefghi", 1)
    bob.call(path, Step(Op.DEALLOCATE, data.RangeArgs(his, 3, 2)))
    bob.call(path, Step(Op.ALLOCATE, data.RangeArgs(his, 0, 22)))
    assert alice.read(path, hers) == bob.read(path, his) == b"0ab\0\0efghi" + bytes(12)
    bob.close(path, his)
    assert is_locked(admin, path)
    with admin.opened(path, rights.READ | rights.WRITE) as opened:
        assert admin.try_lock(opened, 6, 2)
    alice.unlock(path, held, 0, 4)
    assert not is_locked(admin, path)


@pytest.mark.parametrize("then", ["nothing", "upgrade", "write"])
def test_a_lock_that_two_users_have_shared_leaves_nothing_behind(admin, alice, bob, path, then):
    opened = {user: user.open(path, opens.SHARE_BOTH) for user in (alice, bob)}
    held = {user: user.lock(path, opened[user], 0, 4, locks.READ) for user in opened}
    if then == "write":
        bob.write(path, opened[bob], b"text")
    alice.unlock(path, held[alice], 0, 4)
    if then == "upgrade":
        held[bob] = bob.lock(path, opened[bob], 0, 4)
    assert is_locked(admin, path)
    bob.unlock(path, held[bob], 0, 4)
    assert not is_locked(admin, path)


def test_a_writer_who_shares_an_open_owner_with_a_reader_writes_under_their_lock(gateway, path):
    session = gateway.session()
    alice, bob = (Client(session, site.user(name)) for name in ("alice", "bob"))
    for user, access in ((alice, opens.SHARE_READ), (bob, opens.SHARE_BOTH)):
        opening = opens.OpenArgs(0, access, 0, basics.StateOwner(0, b"o"), None, opens.ClaimFh())
        stateid = user.call(path, Step(Op.OPEN, opening)).stateid
    bob.lock(path, stateid, 0, 4)
    bob.write(path, stateid, b"text")
    assert alice.read(path, stateid) == b"text456789"


def test_a_copy_under_another_users_lock_is_left_to_the_client(alice, bob, path):
    alice.lock(path, alice.open(path, opens.SHARE_BOTH), 0, 1)
    source, target = bob.open(path), bob.create(f"{path}2")

    def copy(offset):
        arguments = data.CopyArgs(data.CloneArgs(source, target, offset, 0, 4), True, True, 0)
        return status_of(bob.between, path, f"{path}2", Step(Op.COPY, arguments))

    assert (copy(0), copy(1)) == (Status.XDEV, Status.OK)
    assert bob.read(f"{path}2", target) == b"1234"


def test_a_user_who_may_only_write_reads_nothing_by_anothers_handle(admin, alice, bob, path):
    acl = admin.acl("alice:m")
    only_writes = Ace(ALLOW, 0, rights.WRITE, admin.sids["bob"])
    admin.secure(path, replace(acl, dacl=(*acl.dacl, only_writes)))
    alice.lock(path, alice.open(path, opens.SHARE_BOTH), 0, 10)
    site.eventually(lambda: bob.contents(path), None)
    his = bob.open(path, opens.SHARE_WRITE)
    bob.write(path, his, b"x")
    assert status_of(bob.read, path, his) is Status.ACCESS
    assert admin.on_disk(path).read_bytes() == b"x123456789"


def test_an_owner_writes_dates_and_regroups_a_file_of_mode_0444(admin, alice, bob, new_folder):
    path = f"{new_folder('posix', mode=0o777)}/f"
    stateid = alice.create(path, mode=0o444)
    alice.write(path, stateid, b"text")
    alice.close(path, stateid)
    dating = {Attr.TIME_MODIFY_SET: basics.Time(1000, 0)}
    alice.set(path, dating)
    alice.set(path, {Attr.OWNER_GROUP: b"%d" % site.GROUPS["staff"].gid})
    found = admin.on_disk(path).stat()
    assert (found.st_mtime, found.st_gid, found.st_size) == (1000, site.GROUPS["staff"].gid, 4)
    assert status_of(alice.open, path, opens.SHARE_WRITE) is Status.ACCESS
    assert (
        status_of(alice.set, path, {Attr.OWNER_GROUP: b"%d" % site.GROUPS["eng"].gid})
        is Status.PERM
    )
    assert status_of(bob.set, path, dating) is Status.ACCESS


@pytest.mark.parametrize("share", ["change", "posix-change"])
def test_a_private_file_is_private_on_a_share_that_lets_nobody_change_acls(
    admin, alice, smb, new_folder, share
):
    folder = new_folder(share, "staff:m", 0o777, flags=INHERITABLE)
    alice.put(f"{folder}/plain", b"text")
    alice.put(f"{folder}/key", b"text", mode=0o600)
    alice.make(f"{folder}/d", mode=0o700)
    assert [smb["bob"].contents(f"{folder}/{name}") for name in ("plain", "key")] == [b"text", None]
    assert smb["bob"].listing(f"{folder}/d") is None
    assert alice.contents(f"{folder}/key") == b"text"


def test_a_reload_to_acting_as_users_has_open_files_checked_again(
    samba, admin, start_gateway, path
):
    gateway = start_gateway(site.export(samba, "plain", act_as="service"))
    admin.on_disk(path).chmod(0o600)
    alice, bob = map(gateway.client, ("alice", "bob"))
    hers, his = alice.open(path), bob.open(path)
    assert bob.read(path, his) == b"0123456789"
    reload(gateway, site.export_as_user(samba, "plain"))
    site.eventually(lambda: status_of(bob.read, path, his), Status.ACCESS)
    assert alice.read(path, hers) == b"0123456789"
