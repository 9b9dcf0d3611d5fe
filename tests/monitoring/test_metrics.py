"""Each metric moves by exactly what was done."""

import re
import signal
import time
from importlib.metadata import version
from pathlib import Path

import pytest

from gateway.common.metrics import BOUNDS, Timing
from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs.wire import files, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.console import console_of
from tests.lab.monitoring import problems_of
from tests.lab.nfs import Client, fails_with

pytestmark = pytest.mark.slow

OPERATIONS = "abegate_nfs_operations_total"
HITS, MISSES = "abegate_cache_hits_total", "abegate_cache_misses_total"
HIDDEN = "abegate_entries_hidden_total"
ROUND_TRIPS = "abegate_smb_round_trip_seconds_count"


@pytest.fixture
def gateway(watched):
    yield watched
    watched.hang_up()


def test_operations_by_name_and_status(probe, alice, example):
    handle = alice.handle(example)
    with probe.growth() as grown:
        for _ in range(3):
            alice.get(handle, Attr.SIZE)
        with fails_with(Status.NOENT):
            alice.handle("/abe/nowhere")
    assert grown(OPERATIONS, operation="SEQUENCE", status="OK") == 4
    assert grown(OPERATIONS, operation="GETATTR", status="OK") == 3
    assert grown(OPERATIONS, operation="LOOKUP", status="OK") == 1
    assert grown(OPERATIONS, operation="LOOKUP", status="NOENT") == 1
    assert grown(OPERATIONS) == 3 * 3 + 4
    assert grown("abegate_denials_total") == 0


def test_numbers_that_clients_make_up_add_no_series(probe, alice):
    with probe.growth() as grown:
        for number in (999, 123456, 2**32 - 1):
            with fails_with(Status.OP_ILLEGAL):
                alice.session.call(ROOT, Step(number))
    assert grown(OPERATIONS, operation="ILLEGAL", status="OP_ILLEGAL") == 3
    assert {s.labels["operation"] for s in probe.samples() if "operation" in s.labels} <= set(
        Op.__members__
    )


def test_latency_is_within_what_the_client_waited(probe, alice, example):
    with probe.growth() as grown:
        began = time.monotonic()
        alice.listing(example)
        waited = time.monotonic() - began
    name = "abegate_nfs_operation_seconds"
    assert grown(f"{name}_count", operation="READDIR") == 1
    took = grown(f"{name}_sum", operation="READDIR")
    assert 0 < took < waited
    for bound in (*BOUNDS, "+Inf"):
        assert grown(f"{name}_bucket", operation="READDIR", le=str(bound)) == (took <= float(bound))


def test_a_bucket_includes_its_bound():
    timing = Timing()
    for seconds in (0, BOUNDS[0], BOUNDS[0] * 1.01, BOUNDS[-1], 3600):
        timing.add(seconds)
    assert timing.buckets == [2, 1, *[0] * (len(BOUNDS) - 3), 1, 1]


def test_smb_round_trips(probe, admin, alice, folder):
    admin.write(f"{folder}/f", b"text", admin.acl("staff:m"))
    handle = alice.handle(f"{folder}/f")
    stateid = alice.open(handle, opens.SHARE_BOTH)
    with probe.growth() as grown:
        for _ in range(5):
            alice.read(handle, stateid)
        alice.lock(handle, stateid, 0, 1)
    assert (grown(ROUND_TRIPS, command="READ"), grown(ROUND_TRIPS, command="LOCK")) == (5, 1)
    assert grown("abegate_smb_round_trip_seconds_sum", command="READ") > 0
    assert probe.value(ROUND_TRIPS, command="CHANGE_NOTIFY") is None
    assert probe.value("abegate_smb_failures_total") == 0


def test_the_caches_of_files(probe, alice, example):
    handle = alice.handle(example)
    with probe.growth() as grown:
        for _ in range(3):
            alice.listing(handle)
    assert (grown(MISSES, cache="listings"), grown(HITS, cache="listings")) == (1, 2)
    root = alice.handle("/plain")
    with probe.growth() as grown:
        for _ in range(2):
            with fails_with(Status.NOENT):
                alice.call(root, Step(Op.LOOKUP, files.Name(b"nowhere")))
    assert grown(MISSES, cache="entries") == 2
    alice.handle(f"{example}/a")
    with probe.growth() as grown:
        alice.call(handle, Step(Op.LOOKUP, files.Name(b"a")))
    # The folder in the export's root, and the file in the folder.
    assert (grown(MISSES, cache="entries"), grown(HITS, cache="entries")) == (0, 2)


def test_the_caches_of_policy(probe, gateway, alice, example):
    handle = alice.handle(example)
    with console_of(gateway) as abegate:
        abegate("flush")
    with probe.growth() as cold:
        alice.listing(handle)
    with probe.growth() as warm:
        alice.listing(handle)
    assert (cold(MISSES, cache="identities"), warm(MISSES, cache="identities")) == (1, 0)
    # The folder, and three files with an ACL each.
    assert (cold(MISSES, cache="decisions"), warm(MISSES, cache="decisions")) == (4, 0)
    assert warm(HITS, cache="identities") == cold(HITS, cache="identities") + 1
    assert warm(HITS, cache="decisions") == cold(HITS, cache="decisions") + 4


def test_every_denial_counts_and_names_nobody(probe, alice, example):
    with probe.growth() as grown:
        for _ in range(3):
            assert alice.contents(f"{example}/c") is None
    assert grown("abegate_denials_total") == grown(OPERATIONS, status="ACCESS") == 3
    text = probe.get("/metrics")[1]
    assert "alice" not in text
    assert example not in text


def test_hidden_entries(probe, gateway, alice, example):
    with probe.growth() as grown:
        assert alice.listing(example) == ["a", "b"]
        assert gateway.client("carol").listing(example) == []
        with console_of(gateway) as abegate:
            abegate("ls --as bob", example)  # No client was kept from anything.
    assert grown(HIDDEN) == 1 + 3


@pytest.mark.parametrize("shown", [4, 40])
def test_a_listing_in_pages_counts_each_hidden_entry_once(probe, admin, alice, new_folder, shown):
    folder = new_folder("abe")
    admin.write(f"{folder}/hidden", b"", admin.acl("bob"))
    admin.write(f"{folder}/shown", b"", admin.acl("alice"))
    for name, count in {"hidden": 600, "shown": shown}.items():
        first = Path(admin.on_disk(f"{folder}/{name}"))
        for number in range(1, count):
            first.with_name(f"{name}{number}").hardlink_to(first)
    cookie, names, at_end = 0, [], False
    with probe.growth() as grown:
        while not at_end:
            page = alice.page(folder, cookie, 100)
            names += [entry.name for entry in page.entries]
            cookie, at_end = page.entries[-1].cookie, page.at_end
    assert len(set(names)) == len(names) == shown
    assert grown(OPERATIONS, operation="READDIR") >= shown / 2
    assert grown(HIDDEN) == 600


def test_clients_and_those_with_several_users(probe, gateway):
    with probe.growth() as grown:
        machines = [gateway.session() for _ in range(3)]
        for name in ("alice", "bob"):
            Client(machines[0], site.user(name)).listing("/abe")
            Client(machines[1], site.user(name)).listing(f"/by-user/{name}/abe")
        for name in ("alice", "root"):
            Client(machines[2], site.user(name)).handle("/abe")
    assert (grown("abegate_clients"), grown("abegate_clients_with_several_users")) == (3, 1)


def test_opens_and_locks(probe, admin, alice, bob, folder):
    admin.write(path := f"{folder}/f", b"text", admin.acl("staff:m"))
    with probe.growth() as grown:
        hers, his = alice.open(path, opens.SHARE_BOTH), bob.open(path)
        locked = [alice.lock(path, hers, 2 * n, 1, owner=b"%d" % n) for n in range(3)]
    assert (grown("abegate_opens"), grown("abegate_locks")) == (2, 3)
    with probe.growth() as grown:
        alice.unlock(path, locked[0], 0, 1)
        bob.close(path, his)
    assert (grown("abegate_opens"), grown("abegate_locks")) == (-1, -1)


def test_a_gateway_that_is_well(probe, gateway):
    for name in ("ready", "policy_up", "database_up", "last_reload_successful"):
        assert probe.value(f"abegate_{name}") == 1
    assert [probe.value("abegate_export_up", export=e) for e in ("/abe", "/plain")] == [1, 1]
    assert probe.value("abegate_in_grace") == probe.value("abegate_takeovers_total") == 0
    assert probe.value("abegate_service_address_held") is None
    assert probe.value("abegate_build_info", version=version("abegate"), role="gateway") == 1
    limits = Path(f"/proc/{gateway.server.process.pid}/limits").read_text()
    assert probe.value("process_max_fds") == int(re.search(r"open files +(\d+)", limits)[1])


def test_reloads(probe, gateway):
    def reload(text):
        gateway.config.write_text(text)
        gateway.server.process.send_signal(signal.SIGHUP)

    original = gateway.config.read_text()
    try:
        reload(original.replace("gateway.cred", "missing.cred"))
        site.eventually(lambda: probe.value("abegate_last_reload_successful"), 0)
        (problem,) = problems_of(gateway.config)
        assert "missing.cred" in problem
        assert probe.readiness()[0] == 200
        reload(original.replace('"/plain"', '"/renamed"'))
        site.eventually(lambda: probe.value("abegate_last_reload_successful"), 1)
        assert probe.value("abegate_export_up", export="/renamed") == 1
        assert probe.value("abegate_export_up", export="/plain") is None
    finally:
        reload(original)
        site.eventually(lambda: probe.value("abegate_export_up", export="/plain"), 1)
    assert problems_of(gateway.config) == []
