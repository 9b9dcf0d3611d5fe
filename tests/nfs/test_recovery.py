"""Restarts of the gateway and of the SMB server."""

import time
from contextlib import closing

import pytest

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.capture import capturing
from tests.lab.cutting_relay import BEFORE, SmbRelay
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
    arguments = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, None, opens.ClaimPrevious(0))
    return client.call(handle, Step(Op.OPEN, arguments)).stateid


def relock(client, handle, offset=0, owner=b"l"):
    opened = reclaim(client, handle)
    return status_of(lambda: client.lock(handle, opened, offset, 2, owner=owner, reclaim=True))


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
    alice = machine(gateway, "alice")
    assert relock(alice, handle) is Status.RECLAIM_BAD


@pytest.mark.parametrize("database", ["SQLite", "PostgreSQL"])
def test_only_a_lost_lock_cannot_be_reclaimed(admin, start_gateway, path, request, database):
    url = database == "PostgreSQL" and request.getfixturevalue("postgres").new_database()
    with closing(SmbRelay(admin.samba.port)) as relay:
        gateway = start_gateway(site.export(relay, "abe"), database=url)
        alice = machine(gateway, "alice")
        alice.session.finish_reclaim()
        files = {}
        for name in ("lost", "freed", "closed", "later"):
            opened = alice.create(f"{path}-{name}")
            files[name] = alice.handle(f"{path}-{name}"), opened
        locked = {name: alice.lock(*files[name], 0, 2) for name in ("lost", "freed", "closed")}
        relay.cut("WRITE", BEFORE)
        site.eventually(lambda: status_of(alice.write, *files["later"], b"x"), Status.OK)
        alice.session.call(alice.user, Step(Op.FREE_STATEID, locked["freed"]))
        alice.close(*files["closed"])
        files["closed"] = files["closed"][0], alice.open(files["closed"][0], opens.SHARE_BOTH)
        for name in ("freed", "closed", "later"):
            alice.lock(*files[name], 0, 2)
        alice.lock(*files["lost"], 5, 2, owner=b"another process")

        for _ in range(2):  # The second comes before the client has finished.
            assert gateway.server.stop() == 0
            gateway.server.start()
            bob = gateway.client("bob")
            assert outcome(bob.open, path) is Status.GRACE
            alice = machine(gateway, "alice")
            found = {name: relock(alice, handle) for name, (handle, _) in files.items()}
            assert found == dict.fromkeys(files, Status.OK) | {"lost": Status.RECLAIM_BAD}
            assert relock(alice, files["lost"][0], 5, b"another process") is Status.OK

        alice.session.finish_reclaim()
        alice.lock(files["lost"][0], alice.open(files["lost"][0], opens.SHARE_BOTH), 0, 2)
        assert gateway.server.stop() == 0
        gateway.server.start()
        assert relock(machine(gateway, "alice"), files["lost"][0]) is Status.OK


@pytest.mark.parametrize(("share", "acl"), [("posix", ""), ("abe", "staff:m owner-rights:m")])
def test_the_owner_alone_reclaims_a_file_that_is_read_only(
    admin, start_gateway, new_folder, share, acl
):
    folder = new_folder(share, acl, flags=INHERITABLE)
    admin.on_disk(folder).chmod(0o777)
    gateway = start_gateway(site.export(admin.samba, share))
    alice, bob = machine(gateway, "alice"), machine(gateway, "bob")
    for client in (alice, bob):
        client.session.finish_reclaim()
    alice.write(f"{folder}/f", alice.create(f"{folder}/f", mode=0o444), b"one")
    bob.open(handle := alice.handle(f"{folder}/f"))
    assert status_of(bob.open, handle, opens.SHARE_BOTH) is Status.ACCESS
    gateway.restart()
    alice, bob = machine(gateway, "alice"), machine(gateway, "bob")
    assert status_of(reclaim, bob, handle) is Status.ACCESS
    alice.write(handle, reclaim(alice, handle), b"two", offset=3)
    assert admin.on_disk(f"{folder}/f").read_bytes() == b"onetwo"


def test_an_owner_who_may_not_change_the_acl_reclaims_no_more_than_it_gives(admin, restarted, path):
    alice = machine(restarted(), "alice")
    admin.secure(path, admin.acl("owner-rights", owner="alice"))
    assert status_of(reclaim, alice, path) is Status.ACCESS


@pytest.mark.parametrize("database", ["SQLite", "PostgreSQL"])
def test_grace_is_as_long_as_the_lease_that_a_client_was_given(
    admin, start_gateway, path, request, database
):
    def restart():
        assert gateway.server.stop() == 0
        gateway.server.start()
        return gateway.client("bob")

    url = database == "PostgreSQL" and request.getfixturevalue("postgres").new_database()
    gateway = start_gateway(
        site.export(admin.samba, "abe"), database=url, nfs={"lease_seconds": 3600}
    )
    alice = machine(gateway, "alice")
    alice.session.finish_reclaim()
    alice.open(path, opens.SHARE_BOTH)
    text = gateway.config.read_text()
    gateway.config.write_text(text.replace("lease_seconds = 3600", "lease_seconds = 2"))
    restart()
    bob, until = restart(), time.monotonic() + 3
    while time.monotonic() < until:
        assert outcome(bob.open, path) is Status.GRACE
        time.sleep(0.1)
    alice = machine(gateway, "alice")
    reclaim(alice, path)
    alice.session.finish_reclaim()
    bob.close(path, bob.open(path))
    bob = restart()  # By now she has the shorter one.
    site.eventually(lambda: status_of(bob.open, path), Status.OK)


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
