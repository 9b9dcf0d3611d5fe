"""Each fault, under a workload whose clients check all that they get."""

import time
from contextlib import closing
from functools import partial
from random import Random

import pytest

from gateway.nfs.wire.numbers import Attr, Status
from gateway.nfs.wire.opens import SHARE_BOTH
from gateway.store.cache.own_removals import DUPLICATE_SECONDS
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.cutting_relay import AFTER, BEFORE, LATE, SmbRelay
from tests.lab.fault_site import FaultSite
from tests.lab.faults import Faults, flood
from tests.lab.nfs import status_of
from tests.lab.workload import Workload
from tests.lab.writer import LOCKED

pytestmark = pytest.mark.slow

MISREPORTED, LOST = "changes made but reported as failed", "locks reported lost"


@pytest.fixture(scope="module")
def lab(scratch):
    with closing(FaultSite(scratch(), lease_seconds=10)) as lab:
        yield lab


@pytest.fixture
def work(lab):
    with Workload(lab, clients=5) as work:
        work.until(lambda: all(writer.lock for writer in work.writers), "locks")
        work.until(lambda: work.counts["locks that held"] and work.counts["refusals"], "probes")
        yield work
    print(work.counts)


@pytest.fixture
def faults(lab, work):
    return Faults(lab, work, Random(0))


@pytest.mark.parametrize("fault", ["smbd_killed", "smbd_restarted", "smbd_frozen_for_long"])
def test_locks_that_went_with_the_smb_server_are_reported_lost(work, faults, fault):
    getattr(faults, fault)()
    work.until(lambda: all(writer.counts[LOST] for writer in work.main), "word of the locks")
    assert not any(writer.counts[LOST] for writer in work.spare)


@pytest.mark.parametrize(
    "fault",
    [
        "smbd_frozen_briefly",
        "nfs_connections_cut",
        "policy_service_down",
        "state_disk_full",
        "database_damaged",
        "client_vanishes",
        "notifications_lost",
        "notifications_overflow",
    ],
)
def test_other_faults_cost_no_lock(work, faults, fault):
    getattr(faults, fault)()
    assert [work.counts[what] for what in (LOST, "locks taken over SMB", MISREPORTED)] == [0, 0, 0]


@pytest.mark.parametrize("when", [BEFORE, AFTER])
def test_the_smb_connection_is_cut_at_each_kind_of_request(work, faults, when):
    for kind in SmbRelay.KINDS:
        faults.smb_connection_cut(kind, when)
    assert work.counts[LOST]
    assert not work.counts[MISREPORTED]


def test_a_killed_gateway_gives_locks_back(work, faults):
    faults.gateway_killed()
    assert work.counts["locks reclaimed"]


def test_an_overflow_costs_no_word_of_a_tightened_acl(lab, start_gateway):
    """With a cache that would otherwise be trusted for an hour."""
    export = site.export(lab.smb_relay, "abe")
    bob = start_gateway(export).client("bob")
    with lab.admin() as admin:
        folder = admin.new_folder()
        admin.write(f"{folder}/f", b"", admin.acl("bob"))
        assert bob.listing(folder) == ["f"]
        before = lab.smb_relay.overflows
        with lab.smb_relay.without_notifications():
            flood(admin, folder)
            admin.secure(f"{folder}/f", admin.acl("alice"))
            assert bob.listing(folder) == ["f"]
        site.eventually(lambda: bob.listing(folder), [])
        assert lab.smb_relay.overflows > before


def damage_a_file(lab, writer):
    (writer.disk / LOCKED).write_bytes(b"damaged")


def remove_a_file(lab, writer):
    (writer.disk / LOCKED).unlink()


def widen_an_acl(lab, writer):
    with lab.admin() as admin:
        admin.secure(writer.path.replace("main", "abe"), admin.acl("staff:m"))


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (damage_a_file, "locked is wrong on disk"),
        (remove_a_file, "holds"),
        (widen_an_acl, "bob"),
    ],
)
def test_the_workload_notices(lab, harm, complaint):
    def run():
        with Workload(lab, clients=1) as work:
            work.advance()
            with work.at_rest():
                harm(lab, work.main[0])
                work.main[0].check_disk()
                work.until(lambda: False, "a complaint")

    with pytest.raises(AssertionError, match=complaint):
        run()


def test_a_write_from_a_lost_connection_cannot_land_on_a_later_one(lab):
    """As when one smbd process, or the network, stalls for longer than the gateway waits."""
    with lab.admin() as admin:
        admin.write("/abe/late", b"", admin.acl("alice:m"))
    alice = lab.gateway.client("alice")
    write = partial(status_of, alice.write, "/main/late", alice.open("/main/late", SHARE_BOTH))
    cut = lab.smb_relay.cut("WRITE", LATE)
    assert write(b"old") is Status.DELAY
    site.eventually(lambda: write(b"new"), Status.OK)
    cut.deliver.set()
    assert cut.ended.wait(site.PATIENCE_SECONDS)
    assert (lab.samba.root / "abe/late").read_bytes() == b"new"


def test_a_retry_neither_fails_for_its_own_work_nor_does_it_twice(lab):
    def is_cut(kind, when, action, *arguments):
        cut = lab.smb_relay.cut(kind, when)
        return status_of(action, *arguments) is Status.DELAY and cut.ended.wait(
            site.PATIENCE_SECONDS
        )

    alice = lab.gateway.client("alice")
    with lab.admin() as admin:
        admin.make_directory("/abe/twice", admin.acl("alice:m", flags=INHERITABLE))
        a, b, c = (f"/main/twice/{name}" for name in "abc")
        for kind, action, *arguments in (
            ("finish", alice.create, a),
            ("link", alice.link, a, c),
            ("rename", alice.rename, a, b),
        ):
            assert is_cut(kind, AFTER, action, *arguments)
            assert status_of(action, *arguments) is Status.OK
            assert status_of(action, *arguments) in (Status.EXIST, Status.NOENT)
        assert is_cut("create", BEFORE, alice.create, b)
        assert status_of(alice.create, b) is Status.EXIST
        alice.make(a)
        assert is_cut("remove", AFTER, alice.remove, a)
        site.eventually(admin.on_disk("/abe/twice/a").exists, False)
        admin.write("/abe/twice/a", b"another's")
        alice.remove(a)
        assert alice.contents(a) == b"another's"


def test_a_retry_takes_nobody_elses_work_for_its_own(lab):
    def cut_short(kind, when, action, *arguments):
        cut = lab.smb_relay.cut(kind, when)
        assert status_of(action, *arguments) is Status.DELAY
        assert cut.ended.wait(site.PATIENCE_SECONDS)

    here, elsewhere = lab.gateway.client("alice"), lab.gateway.client("alice")
    with lab.admin() as admin:
        admin.make_directory("/abe/rival", admin.acl("alice:m", flags=INHERITABLE))
    a, b, c, lock = (f"/main/rival/{name}" for name in ("a", "b", "c", "lock"))

    cut_short("finish", BEFORE, here.make, lock)
    site.eventually(lambda: status_of(elsewhere.make, lock), Status.OK)
    assert status_of(here.make, lock) is Status.EXIST

    elsewhere.put(f"{lock}/f", b"")
    cut_short("remove", BEFORE, here.remove, lock)
    assert status_of(here.remove, lock) is Status.NOTEMPTY
    elsewhere.rename(lock, f"{lock}.old")
    elsewhere.put(lock, b"")
    here.remove(lock)

    here.put(a, b"first")
    cut_short("rename", AFTER, here.rename, a, b)
    elsewhere.rename(b, c)
    elsewhere.put(a, b"second")
    assert status_of(here.rename, a, b) is Status.NOENT
    assert here.listing("/main/rival") == ["a", "c", "lock.old/"]


def test_late_word_of_a_removal_does_not_cost_the_next_file_its_handle(lab):
    alice, path = lab.gateway.client("alice"), "/main/echo/f"
    with lab.admin() as admin:
        admin.make_directory("/abe/echo", admin.acl("alice:m", flags=INHERITABLE))
        alice.put(path, b"old")
        with lab.smb_relay.without_notifications():
            alice.remove(path)
            alice.put(path, b"new")
            handle = alice.handle(path)
            for _ in range(DUPLICATE_SECONDS + 1):
                alice.session.call(alice.user)
                time.sleep(1)
        before = alice.get("/main/echo", Attr.CHANGE)
        admin.write("/abe/echo/later", b"")
        site.eventually(lambda: alice.get("/main/echo", Attr.CHANGE) != before, True)
    assert alice.listing("/main/echo") == ["f", "later"]
    assert alice.handle(path) == handle
