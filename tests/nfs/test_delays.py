"""DELAY lasts as long as an outage does, and one lease for any other cause."""

import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.state.retries import Retries
from gateway.nfs.wire import basics, locks
from gateway.nfs.wire.numbers import Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.cutting_relay import BEFORE
from tests.lab.fault_site import FaultSite
from tests.lab.nfs import Client, status_of
from tests.lab.recovering_session import RecoveringSession

LEASE = 2


def test_a_request_is_hopeless_after_both_the_time_and_several_tries():
    retries = Retries()
    assert not any(retries.count_failure("often", now, 90) for now in range(90))
    assert retries.count_failure("often", 90, 90)
    seldom = [retries.count_failure("seldom", now, 10) for now in range(100, 350, 50)]
    assert seldom == [False, False, False, False, True]
    assert not retries


def test_an_answer_or_a_long_pause_begins_the_count_again():
    retries = Retries()
    for now in range(80):
        assert not retries.count_failure("answered", now, 90)
        assert not retries.count_failure("given up", now, 90)
    retries.forget("answered", 80)
    assert not any(retries.count_failure("answered", now, 90) for now in range(80, 170))
    assert not retries.count_failure("given up", 170, 90)


def test_more_requests_than_are_counted_at_once_all_end():
    retries, waiting = Retries(), range(3000)
    for now in range(20):
        waiting = [request for request in waiting if not retries.count_failure(request, now, 1)]
    assert waiting == []


@pytest.fixture(scope="module")
def lab(scratch):
    with closing(FaultSite(scratch(), lease_seconds=LEASE)) as lab:
        with lab.admin() as admin:
            admin.make_directory("/abe/d", admin.acl("alice:m", flags=INHERITABLE))
        yield lab


def gives_up(gateway, operation, cause, attempt):
    began = time.monotonic()
    assert status_of(attempt) is Status.DELAY
    site.eventually(lambda: status_of(attempt), Status.SERVERFAULT)
    assert time.monotonic() - began >= LEASE
    (line,) = (line for line in gateway.log.splitlines() if f"gave up on {operation} " in line)
    assert "'/main/d" in line
    assert cause in line


@pytest.mark.slow
def test_a_write_that_breaks_the_connection_each_time_ends(lab):
    def write():
        lab.smb_relay.cut("WRITE", BEFORE)
        alice.write("/main/d/fatal", stateid, b"text")

    alice = lab.gateway.client("alice")
    stateid = alice.create("/main/d/fatal")
    gives_up(lab.gateway, "WRITE", "connection", write)
    alice.write("/main/d/fatal", stateid, b"text")


@pytest.mark.slow
def test_a_write_that_fails_only_now_and_then_is_never_given_up(lab):
    alice = lab.gateway.client("alice")
    stateid, until = alice.create("/main/d/lucky"), time.monotonic() + 1.5 * LEASE
    for tries in range(1000):
        lab.smb_relay.cut("WRITE", BEFORE)
        assert status_of(alice.write, "/main/d/lucky", stateid, b"text") is Status.DELAY
        alice.write("/main/d/lucky", stateid, b"text")
        if tries > 10 and time.monotonic() > until:
            break


@pytest.mark.slow
def test_the_wait_for_a_file_that_an_smb_user_does_not_share_ends(lab):
    alice = lab.gateway.client("alice")
    alice.put("/main/d/held", b"text")
    test = Step(Op.LOCKT, locks.LocktArgs(locks.WRITE, 0, 1, basics.StateOwner(0, b"l")))
    with lab.admin() as admin, admin.opened("/abe/d/held", rights.READ, share_mode=0):
        gives_up(
            lab.gateway, "LOCKT", "SHARING_VIOLATION", lambda: alice.call("/main/d/held", test)
        )


@pytest.mark.slow
def test_the_wait_for_a_row_that_the_database_refuses_ends(lab):
    alice = lab.gateway.client("alice")
    assert alice.listing("/main/d") is not None
    with closing(sqlite3.connect(lab.gateway.folder / "state/state.db")) as database:
        database.execute(
            "CREATE TRIGGER picky BEFORE INSERT ON files BEGIN SELECT RAISE(FAIL, 'not that'); END"
        )
        try:
            gives_up(lab.gateway, "CREATE", "not that", lambda: alice.make("/main/d/refused"))
        finally:
            database.execute("DROP TRIGGER picky")
    assert not (lab.samba.root / "abe/d/refused").exists()


def waited_out(gateway, outage, prepare, work):
    """`work` meets the outage, and is kept waiting for more than a lease and many tries."""
    counts = Counter()
    with closing(RecoveringSession(gateway.port, counts)) as session, ThreadPoolExecutor(1) as pool:
        session.begin()
        session.finish_reclaim()
        alice = Client(session, site.user("alice"))
        prepared = prepare(alice)

        def keep_working():
            while not counts["told to wait"]:
                work(alice, prepared)

        working = pool.submit(keep_working)
        with outage():
            # The pauses between so many tries come to more than a lease and a half.
            site.eventually(lambda: counts["told to wait"] > 9 or working.done(), True)
            assert not working.done(), working.result()
        working.result()


@pytest.mark.slow
def test_a_write_outlasts_an_outage_of_the_smb_server(lab):
    written = bytearray()

    def append(alice, opened):
        alice.write(*opened, b"line\n", len(written))
        written.extend(b"line\n")

    def prepare(alice):
        stateid = alice.create("/main/d/patient")
        return alice.handle("/main/d/patient"), stateid

    waited_out(lab.gateway, lab.smbd_down, prepare, append)
    assert (lab.samba.root / "abe/d/patient").read_bytes() == written


def put_files(disk, folder):
    """Gives the work, and a check of all that it has written."""
    names = []

    def put(alice, _):
        names.append(name := f"{time.time_ns()}")
        alice.put(f"{folder}/{name}", name.encode())

    return put, lambda: [(disk / name).read_text() for name in names] == names


@pytest.mark.slow
@pytest.mark.parametrize("outage", ["policy_down", "disk_full"])
def test_a_new_file_outlasts_an_outage(lab, outage):
    put, is_all_there = put_files(lab.samba.root / "abe/d", "/main/d")
    waited_out(lab.gateway, getattr(lab, outage), lambda alice: None, put)
    assert is_all_there()


def test_a_new_file_outlasts_an_outage_of_postgresql(admin, new_folder, postgres, start_gateway):
    folder = new_folder("abe", "alice:m", flags=INHERITABLE)
    gateway = start_gateway(
        site.export(admin.samba, "abe"),
        database=postgres.new_database(),
        nfs={"lease_seconds": LEASE},
    )
    put, is_all_there = put_files(admin.on_disk(folder), folder)
    waited_out(gateway, postgres.down, lambda alice: None, put)
    assert is_all_there()
