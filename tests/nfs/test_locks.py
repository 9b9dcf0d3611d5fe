"""Locks and share reservations, among NFS users and against SMB users."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, locks, opens
from gateway.nfs.wire.numbers import Op, Status
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import outcome, status_of

SHARED, EXCLUSIVE, UNLOCK = 0x11, 0x12, 0x4
SIZE = 6


@pytest.fixture
def path(alice, new_folder):
    folder = new_folder("abe", "staff:m", flags=INHERITABLE)
    alice.put(f"{folder}/f", b"0123456789")
    return f"{folder}/f"


def seen_over_smb(admin, opened, offset):
    """The strongest lock that others hold on a byte."""
    for flags, verdict in ((EXCLUSIVE, None), (SHARED, locks.READ)):
        if admin.try_lock(opened, offset, 1, flags):
            admin.try_lock(opened, offset, 1, UNLOCK)
            return verdict
    return locks.WRITE


STEPS = st.tuples(
    st.integers(0, 1),
    st.sampled_from([locks.READ, locks.WRITE, None]),
    st.integers(0, SIZE - 1),
    st.integers(1, SIZE),
)


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(steps=st.lists(STEPS, min_size=4, max_size=10))
def test_locks_split_merge_and_upgrade_as_posix_says(admin, alice, bob, path, steps):
    users, held, stateids = (alice, bob), ({}, {}), {}
    opened_by = [user.open(path, opens.SHARE_BOTH) for user in users]
    with admin.opened(path, rights.READ | rights.WRITE) as over_smb:
        for who, kind, offset, length in steps:
            span, theirs = range(offset, offset + length), held[1 - who]
            if kind:
                result = outcome(users[who].lock, path, opened_by[who], offset, length, kind)
                conflicts = any(locks.WRITE in (kind, theirs[b]) for b in span if b in theirs)
                assert (result is Status.DENIED) == conflicts
                if not conflicts:
                    stateids[who] = result
                    held[who].update(dict.fromkeys(span, kind))
            elif who in stateids:
                stateids[who] = users[who].unlock(path, stateids[who], offset, length)
                for byte in span:
                    held[who].pop(byte, None)
            expected = [(held[0] | held[1]).get(byte) for byte in range(SIZE)]
            assert [seen_over_smb(admin, over_smb, byte) for byte in range(SIZE)] == expected
        for user, stateid in zip(users, opened_by, strict=True):
            user.close(path, stateid)
        assert admin.try_lock(over_smb, 0, 100)


def test_among_nfs_users_locks_are_advisory(admin, alice, bob, path):
    alice.lock(path, alice.open(path), 0, locks.TO_THE_END, locks.READ)
    bob.put(path, b"written")
    assert bob.contents(path) == b"written"
    with admin.opened(path, rights.READ | rights.WRITE) as over_smb:
        assert seen_over_smb(admin, over_smb, 3) == locks.READ


def test_an_smb_lock_refuses_an_upgrade_and_costs_nothing(admin, alice, path):
    stateid = alice.open(path, opens.SHARE_BOTH)
    locked = alice.lock(path, stateid, 0, 5, locks.READ)
    probe = Step(Op.LOCKT, locks.LocktArgs(locks.WRITE, 6, 1, basics.StateOwner(0, b"l")))
    with admin.opened(path, rights.READ | rights.WRITE) as over_smb:
        assert status_of(alice.call, path, probe) is Status.OK
        assert admin.try_lock(over_smb, 4, 4, SHARED)
        assert status_of(alice.call, path, probe) is Status.DENIED
        assert outcome(alice.lock, path, stateid, 0, 5) is Status.DENIED
        assert outcome(alice.write, path, stateid, b"x", 6) is Status.LOCKED
        assert seen_over_smb(admin, over_smb, 0) == locks.READ
    assert alice.read(path, locked) == b"0123456789"


def test_a_reservation_holds_against_both_protocols_until_it_is_given_up(admin, alice, bob, path):
    reading = bob.open(path)
    stateid = alice.open(path, opens.SHARE_BOTH, deny=opens.SHARE_WRITE)
    assert outcome(bob.open, path, opens.SHARE_WRITE) is Status.SHARE_DENIED
    assert outcome(bob.write, path, basics.ANONYMOUS_STATEID, b"x") is Status.LOCKED
    with pytest.raises(SessionError, match="SHARING_VIOLATION"):
        admin.write(path, b"")
    alice.close(path, stateid)
    admin.write(path, b"from smb")
    with admin.opened(path, rights.READ, share_mode=1):  # Nor is it still open for writing.
        assert bob.read(path, reading) == b"from smb"
