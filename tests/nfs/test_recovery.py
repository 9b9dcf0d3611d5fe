"""Restarts of the gateway and of the SMB server."""

import pytest

from gateway.acl import rights
from gateway.demo.nfs_session import Step
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.capture import capturing
from tests.lab.nfs import Client, outcome, status_of


@pytest.fixture
def path(admin, new_folder):
    folder = new_folder("abe", "staff:m", flags=INHERITABLE)
    admin.write(f"{folder}/f", b"text")
    return f"{folder}/f"


def machine(gateway, name):
    session = gateway.connect()
    session.establish(name.encode())
    return Client(session, site.user(name))


def reclaim(client, handle):
    owner = basics.StateOwner(0, b"owner")
    arguments = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, None, opens.Reclaim(0))
    return client.call(handle, Step(Op.OPEN, arguments)).stateid


@pytest.fixture
def restarted(admin, start_gateway, path):
    """Returns a function that restarts a gateway on which alice holds a lock."""

    def restart(**nfs):
        gateway = start_gateway(site.export(admin.samba, "abe"), nfs=nfs)
        alice, idle = machine(gateway, "alice"), machine(gateway, "bob")
        for client in (alice, idle):
            client.session.finish_reclaim()
        assert idle.contents(path)
        alice.lock(path, alice.open(path, opens.SHARE_BOTH), 0, 2)
        gateway.restart()
        return gateway

    return restart


def test_grace_lasts_until_every_holder_has_reclaimed(restarted, path):
    gateway = restarted()
    bob, alice = machine(gateway, "bob"), machine(gateway, "alice")
    assert outcome(reclaim, bob, path) is Status.NO_GRACE
    bob.session.finish_reclaim()
    assert outcome(bob.open, path) is Status.GRACE
    alice.lock(path, reclaim(alice, path), 0, 2, reclaim=True)
    alice.session.finish_reclaim()
    assert outcome(bob.lock, path, bob.open(path, opens.SHARE_BOTH), 0, 2) is Status.DENIED


def test_a_lock_that_an_smb_user_took_meanwhile_is_not_given_back(admin, restarted, path):
    alice = machine(restarted(), "alice")
    stateid = reclaim(alice, path)
    with admin.opened(path, rights.READ | rights.WRITE) as over_smb:
        site.eventually(lambda: admin.try_lock(over_smb, 1, 1), True)
        assert (
            outcome(lambda: alice.lock(path, stateid, 0, 2, reclaim=True))
            is Status.RECLAIM_CONFLICT
        )


def test_a_client_that_missed_one_grace_period_cannot_use_the_next(restarted, path):
    gateway = restarted(lease_seconds=2)
    bob = gateway.client("bob")
    site.eventually(lambda: status_of(bob.open, path), Status.OK)
    gateway.restart()
    assert outcome(reclaim, machine(gateway, "alice"), path) is Status.NO_GRACE


def test_a_lost_smb_connection_changes_the_verifier_and_loses_the_locks(start_samba, start_gateway):
    samba = start_samba()
    admin = Admin(samba)
    admin.write("/abe/f", b"", admin.acl("alice:m"))
    gateway = start_gateway(site.export(samba, "abe"))
    alice = machine(gateway, "alice")
    alice.session.finish_reclaim()
    handle = alice.handle("/abe/f")
    stateid = alice.open(handle, opens.SHARE_BOTH)
    locked = alice.lock(handle, stateid, 0, 2)
    written = alice.write(handle, locked, b"unstable", stable=data.UNSTABLE)
    assert (written.committed, alice.commit(handle)) == (data.UNSTABLE, written.verifier)
    samba.stop()
    samba.start()
    site.eventually(lambda: status_of(alice.commit, handle), Status.OK)
    assert alice.commit(handle) != written.verifier
    assert outcome(alice.write, handle, locked, b"x") is Status.ADMIN_REVOKED
    site.eventually(lambda: status_of(alice.write, handle, stateid, b"again"), Status.OK)
    gateway.restart()
    assert outcome(reclaim, machine(gateway, "alice"), handle) is Status.NO_GRACE


@pytest.mark.slow
@pytest.mark.parametrize("how", ["stable", "commit", "attribute 87", "truncate"])
def test_the_reply_comes_only_after_the_smb_server_has_flushed(
    admin, gateway, alice, path, tmp_path, how
):
    alice.set(path, {Attr.UNCACHEABLE_FILE_DATA: how == "attribute 87"})
    stateid = alice.open(path, opens.SHARE_BOTH)
    with capturing(tmp_path / "both.pcapng", gateway.port, admin.samba.port) as capture:
        stable = data.FILE_SYNC if how == "stable" else data.UNSTABLE
        written = alice.write(path, stateid, b"data", stable=stable)
        if how == "commit":
            alice.commit(path)
        if how == "truncate":
            alice.set(path, {Attr.SIZE: 1}, stateid)
    flushed = capture.fields(
        "smb2.cmd==7 && smb2.flags.response==1 && smb2.nt_status==0", "frame.number"
    )
    answered = capture.fields("rpc.msgtyp==1 && nfs", "frame.number")
    assert written.committed == (data.UNSTABLE if how in ("commit", "truncate") else data.FILE_SYNC)
    assert int(flushed[-1]) < int(answered[-1])
