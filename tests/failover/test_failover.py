"""What happens to state when its service address goes to another gateway, step by step.

A client that connects to another port plays the moving address: two gateways have one name.
"""

import signal
from contextlib import closing
from threading import Timer

import pytest

from gateway.acl import rights
from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs.wire import basics, data, opens, sessions
from gateway.nfs.wire.numbers import Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.cutting_relay import LATE, SmbRelay
from tests.lab.nfs import Client, fails_with, outcome, status_of

pytestmark = pytest.mark.slow

BOTH = opens.SHARE_BOTH


@pytest.fixture(scope="module")
def database(postgres):
    return postgres.new_database()


@pytest.fixture(scope="module")
def gateways(samba, scratch, database):
    def start(**nfs):
        exports = [site.export(samba, "abe")]
        hosts = ("127.0.0.1", "127.0.0.2")
        return closing(site.Gateway(scratch(), exports, hosts, database=database, nfs=nfs))

    with start(service_name="x") as first, start(service_name="x") as second, start() as other:
        yield first, second, other


@pytest.fixture
def path(admin, new_folder):
    folder = new_folder("abe", "staff:m", flags=INHERITABLE)
    admin.write(f"{folder}/f", b"text")
    return f"{folder}/f"


def machine(gateway, name="alice", **how):
    session = gateway.connect(**how)
    site.eventually(lambda: status_of(session.establish, name.encode()), Status.OK)
    return Client(session, site.user(name))


def reclaim(client, handle, deny=0):
    arguments = opens.OpenArgs(
        0, BOTH, deny, basics.StateOwner(0, b"o"), None, opens.ClaimPrevious(0)
    )
    return client.call(handle, Step(Op.OPEN, arguments)).stateid


def hello(gateway, **how):
    arguments = sessions.ExchangeIdArgs(bytes(8), b"asking", 0, sessions.NoProtection(), [])
    return gateway.connect(**how).compound(ROOT, Step(Op.EXCHANGE_ID, arguments))[0]


def is_free_over_smb(admin, path):
    with admin.opened(path, rights.READ | rights.WRITE) as opened:
        return admin.try_lock(opened, 0, 1)


class Story:
    """Alice holds bytes 0 and 1 through the first gateway. Bob has the file open elsewhere."""

    def __init__(self, gateways, path):
        self.first, self.second, self.other = gateways
        self.alice, self.bob = machine(self.first), self.other.client("bob")
        self.alice.session.finish_reclaim()
        for client in (self.alice, self.bob):  # Its gateway may have just been woken.
            site.eventually(lambda c=client: outcome(c.contents, path), b"text")
        self.file = self.alice.handle(path)
        self.opened, self.bobs = self.alice.open(self.file, BOTH), self.bob.open(self.file, BOTH)
        self.locked = self.alice.lock(self.file, self.opened, 0, 2)

    def bob_locks(self, offset=0):
        return status_of(self.bob.lock, self.file, self.bobs, offset, 1)

    def reclaim_lock(self):
        self.alice = machine(self.second)
        self.opened = reclaim(self.alice, self.file)
        self.locked = self.alice.lock(self.file, self.opened, 0, 2, reclaim=True)
        self.alice.session.finish_reclaim()

    def end(self):
        self.alice.close(self.file, self.opened)
        site.eventually(self.bob_locks, Status.OK)


@pytest.fixture
def story(gateways, path):
    yield Story(gateways, path)
    for gateway in gateways:
        gateway.hang_up()
        if gateway.server.process.poll() is None:
            gateway.server.process.send_signal(signal.SIGCONT)
        else:
            gateway.server.start()


def test_one_scope_and_an_owner_for_each_address(gateways):
    first, second, other = gateways
    answers = [hello(first), hello(second), hello(other), hello(other, host="127.0.0.2")]
    assert len({answer.server_scope for answer in answers}) == 1
    owners = [answer.server_major_id for answer in answers]
    assert owners[0] == owners[1]
    assert len(set(owners)) == 3


def test_a_machine_is_a_client_of_each_address(gateways, path):
    here, there = (machine(gateways[2], host=host) for host in ("127.0.0.1", "127.0.0.2"))
    assert here.session.client_id != there.session.client_id
    assert here.handle(path) == there.handle(path)


def test_a_dead_gateways_lock_is_kept_for_its_client(admin, story, path):
    assert story.bob_locks() is Status.DENIED
    story.first.server.kill()
    site.eventually(lambda: is_free_over_smb(admin, path), True)
    assert (story.bob_locks(), story.bob_locks(offset=2)) == (Status.DENIED, Status.OK)
    newcomer = machine(story.second, "bob")
    newcomer.session.finish_reclaim()
    assert outcome(newcomer.open, story.file) is Status.GRACE
    assert story.bob_locks() is Status.DENIED
    story.reclaim_lock()
    assert not is_free_over_smb(admin, path)
    newcomer.close(story.file, newcomer.open(story.file))
    story.end()


def test_a_silent_gateway_loses_its_sessions_and_writes_no_more(admin, story, path):
    before, locked, opened = story.alice, story.locked, story.opened
    story.first.server.process.send_signal(signal.SIGSTOP)
    assert not is_free_over_smb(admin, path)
    story.reclaim_lock()
    story.alice.write(story.file, story.locked, b"new")
    story.alice.unlock(story.file, story.locked, 0, 2)
    story.first.server.process.send_signal(signal.SIGCONT)
    for stateid in (locked, opened):
        assert status_of(before.write, story.file, stateid, b"old") is not Status.OK
    site.eventually(lambda: status_of(before.handle, path), Status.BADSESSION)
    assert admin.on_disk(path).read_text() == "newt"
    story.end()


def test_a_lock_that_an_smb_user_took_in_the_gap_is_not_given_back(admin, story, path):
    story.first.server.kill()
    with admin.opened(path, rights.READ | rights.WRITE) as over_smb:
        site.eventually(lambda: admin.try_lock(over_smb, 1, 1), True)
        with fails_with(Status.RECLAIM_CONFLICT):
            story.reclaim_lock()
    story.alice.session.finish_reclaim()
    story.end()


def test_a_live_gateway_hands_over_and_keeps_its_sessions(admin, story, path):
    before, log = story.alice, story.first.log
    written = before.write(story.file, story.locked, b"next", stable=data.UNSTABLE)
    story.reclaim_lock()
    assert status_of(before.handle, path) is Status.BADSESSION
    assert story.alice.commit(story.file) != written.verifier
    assert "WARNING" not in story.first.log.removeprefix(log)
    assert story.bob_locks() is Status.DENIED
    story.end()


def test_what_is_not_reclaimed_goes_to_others(story):
    story.alice = machine(story.second)
    story.opened = reclaim(story.alice, story.file)
    assert story.bob_locks() is Status.DENIED
    story.alice.session.finish_reclaim()
    site.eventually(story.bob_locks, Status.OK)
    story.end()


def test_a_share_reservation_is_kept_too(story):
    story.bob.close(story.file, story.bobs)
    story.alice.close(story.file, story.opened)
    story.alice.open(story.file, BOTH, opens.SHARE_WRITE)
    alice = machine(story.second)
    assert outcome(story.bob.open, story.file, BOTH) is Status.SHARE_DENIED
    assert outcome(story.bob.open, story.file, opens.SHARE_READ, BOTH) is Status.SHARE_DENIED
    opened = reclaim(alice, story.file, opens.SHARE_WRITE)
    alice.session.finish_reclaim()
    alice.close(story.file, opened)
    site.eventually(lambda: status_of(story.bob.open, story.file, BOTH), Status.OK)


def test_without_the_database_no_lock_is_given_or_lost(admin, postgres, story, path):
    extra = story.alice.lock(story.file, story.opened, 5, 1, owner=b"extra")
    with postgres.down():
        assert story.bob_locks(offset=9) is Status.DELAY
        story.alice.unlock(story.file, extra, 5, 1)
        story.alice.write(story.file, story.locked, b"goes on")
    site.eventually(lambda: story.bob_locks(offset=5), Status.OK)
    assert story.bob_locks() is Status.DENIED
    assert not is_free_over_smb(admin, path)
    story.end()


def test_an_address_that_nobody_takes_over_is_given_up(admin, postgres, start_gateway, path):
    how = {"database": postgres.new_database(), "nfs": {"lease_seconds": 4}}
    doomed, other = (start_gateway(site.export(admin.samba, "abe"), **how) for _ in range(2))
    story = Story((doomed, None, other), path)
    doomed.server.process.send_signal(signal.SIGSTOP)

    def time_passes():
        for change in (
            "gateways SET renewed_at = renewed_at",
            "services SET vacant_since = vacant_since",
        ):
            condition = " WHERE id = 1" * change.startswith("gateways")
            postgres.sql(f"UPDATE {change} - interval '1 hour'{condition}", how["database"])
        return story.bob_locks()

    try:
        site.eventually(time_passes, Status.OK)
    finally:
        doomed.server.process.send_signal(signal.SIGCONT)
    assert outcome(reclaim, machine(other), story.file) is Status.NO_GRACE


@pytest.fixture
def pair(admin, postgres, start_gateway):
    """Two gateways behind one address. The first may go its own way to Samba."""

    def pair(lease_seconds=90, smb=admin.samba):
        url, nfs = postgres.new_database(), {"service_name": "x", "lease_seconds": lease_seconds}
        return [
            start_gateway(site.export(way, "abe"), database=url, nfs=nfs)
            for way in (smb, admin.samba)
        ]

    return pair


def opener(gateway, path, name="alice"):
    client = machine(gateway, name)
    client.session.finish_reclaim()
    site.eventually(lambda: status_of(client.open, path, BOTH), Status.OK)
    return client, client.handle(path), client.open(path, BOTH)


def test_a_write_that_a_live_gateway_has_given_up_cannot_land_later(admin, pair, path):
    with closing(SmbRelay(admin.samba.port)) as relay:
        first, second = pair(smb=relay)
        alice, file, opened = opener(first, path)
        cut = relay.cut("WRITE", LATE)
    assert status_of(alice.write, file, opened, b"old!") is Status.DELAY
    alice = machine(second)
    alice.write(file, reclaim(alice, file), b"new!")
    cut.deliver.set()
    assert cut.ended.wait(site.PATIENCE_SECONDS)
    assert admin.on_disk(path).read_text() == "new!"


@pytest.mark.parametrize("lost", ["while the database was down", "by reclaiming only the open"])
def test_a_lock_that_another_has_had_since_is_not_given_back(admin, postgres, pair, path, lost):
    """The two edge conditions of RFC 8881 8.4.3."""
    here, there = pair(lease_seconds=4)
    alice, file, opened = opener(here, path)
    alice.lock(file, opened, 0, 2)
    if lost == "while the database was down":
        with postgres.down():
            site.eventually(lambda: is_free_over_smb(admin, path), True)
    else:
        here, there = there, here
        reclaim(machine(here), file)
    bob, _, opened = opener(here, path, "bob")
    site.eventually(lambda: status_of(bob.lock, file, opened, 0, 2), Status.OK)
    bob.close(file, opened)
    assert outcome(reclaim, machine(there), file) is Status.NO_GRACE


def test_closing_one_file_while_opening_another_leaves_the_client_on_record(
    admin, postgres, database, gateways, path
):
    def on_record():
        return int(postgres.sql("SELECT count(*) FROM clients", database))

    admin.write(f"{path}2", b"")
    alice, twin = (machine(gateways[2], "carol") for _ in range(2))
    alice.user = twin.user = site.user("alice")
    alice.session.finish_reclaim()
    first, second, before = alice.handle(path), alice.handle(f"{path}2"), on_record()
    for turn in range(20):
        closer = Timer(turn * 0.0004, alice.close, (first, alice.open(first, BOTH)))
        closer.start()
        opened = twin.open(second, BOTH)
        closer.join()
        assert on_record() == before + 1
        twin.close(second, opened)
