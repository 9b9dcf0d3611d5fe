"""What the probes, the metrics and `abegate status` say as each part goes and comes back."""

import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from importlib.metadata import version
from types import SimpleNamespace

import pytest

from gateway.common.errors import SetupError
from gateway.harness.gateway_process import GatewayProcess
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Status
from tests.lab import postgres as lab_postgres
from tests.lab import site
from tests.lab.cutting_relay import BEFORE, SmbRelay
from tests.lab.monitoring import Probe, problems_of, run_status
from tests.lab.nfs import Client, outcome, status_of
from tests.lab.site import eventually

pytestmark = pytest.mark.slow

READY = 200, "ready\n"


def name_of(gateway):
    return f"{socket.gethostname()}:{gateway.port}"


def rows_of(text):
    return [line.split() for line in text.splitlines()]


@pytest.fixture(scope="module")
def apart(scratch):
    """A policy service by itself and a gateway, from one file, with two SMB servers."""
    shares, users = {"plain": site.SHARES["plain"]}, {"gateway": 20000, "alice": 20001}
    folder, probe, policy_probe = scratch(), Probe(), Probe()
    sections = {
        "policy": {"connect": f"unix:{folder}/p.sock"},
        "monitoring": {"listen": probe.listen, "policy_listen": policy_probe.listen},
    }
    with (
        site.new_samba(scratch(), shares, users, {}).running() as one,
        site.new_samba(scratch(), shares, users, {}).running() as two,
        closing(SmbRelay(two.port)) as relay,
    ):
        exports = [site.export(one, "plain", "/one"), site.export(relay, "plain", "/two")]
        service = GatewayProcess(site.write_config(folder, exports, **sections), "policy", "serve")
        try:
            with closing(site.Gateway(scratch(), exports, **sections)) as gateway:
                yield SimpleNamespace(**locals(), config=gateway.config)
        finally:
            service.kill()


def test_all_is_well(apart):
    assert apart.probe.readiness() == apart.policy_probe.readiness() == READY
    assert apart.policy_probe.value("abegate_build_info", role="policy") == 1
    assert apart.policy_probe.value("abegate_export_up") == 2
    assert apart.policy_probe.value("abegate_clients") is None
    alice = apart.gateway.client("alice")
    held = [alice.create(f"/one/{name}") for name in "ab"]
    for offset in (0, 2, 4):
        alice.lock("/one/a", held[0], offset, 1, owner=b"%d" % offset)
    code, said = run_status(apart.config)
    assert (code, said.splitlines()[-1]) == (0, "All is well.")
    assert ["/two", "up"] in rows_of(said)
    (row,) = (row for row in rows_of(said) if row[:1] == [name_of(apart.gateway)])
    assert [row[1], *row[3:]] == [version("abegate"), "running", "1", "2", "3"]
    found = json.loads(run_status(apart.config, "--json")[1])
    assert found["uptime_seconds"] > found["gateways"][0]["uptime_seconds"] > 0
    for name, stateid in zip("ab", held, strict=True):
        alice.close(f"/one/{name}", stateid)


def test_one_server_down_leaves_it_ready_and_all_down_do_not(apart):
    probe = apart.probe
    apart.one.stop()
    eventually(lambda: probe.value("abegate_export_up", export="/one"), 0)
    assert probe.value("abegate_export_up", export="/two") == 1
    assert probe.readiness() == READY
    (problem,) = problems_of(apart.config)
    assert problem.startswith("/one")
    assert f"127.0.0.1:{apart.one.port}" in problem

    apart.two.stop()
    eventually(lambda: probe.readiness()[0], 503)
    assert [line.split(": ")[1] for line in probe.readiness()[1].splitlines()] == ["/one", "/two"]
    assert (probe.get("/livez")[0], probe.value("abegate_ready")) == (200, 0)

    apart.one.start()
    apart.two.start()
    # No client asks meanwhile, as none would be sent there.
    eventually(lambda: probe.value("abegate_export_up"), 2)
    assert (probe.readiness(), problems_of(apart.config)) == (READY, [])


def test_a_round_trip_that_is_lost(apart):
    alice = apart.gateway.client("alice")
    eventually(lambda: status_of(alice.put, "/two/lost", b"text"), Status.OK)
    stateid = alice.open("/two/lost", opens.SHARE_BOTH)
    cut = apart.relay.cut("LOCK", BEFORE)
    with apart.probe.growth() as grown:
        outcome(alice.lock, "/two/lost", stateid, 0, 1)
    assert cut.made.is_set()
    assert grown("abegate_smb_failures_total") == 1
    alice.close("/two/lost", stateid)


def test_without_the_policy_service(apart):
    apart.service.stop()
    eventually(apart.probe.readiness, (503, "not ready: the policy service does not answer\n"))
    assert (apart.probe.get("/livez")[0], apart.probe.value("abegate_policy_up")) == (200, 0)
    with pytest.raises(SetupError, match="nothing answers on"):
        run_status(apart.config)
    apart.service.start()
    eventually(apart.probe.readiness, READY)
    eventually(lambda: problems_of(apart.config), [])


def test_a_gateway_drains_and_is_gone(apart):
    alice, probe, process = apart.gateway.client("alice"), apart.probe, apart.gateway.server.process
    stateid, handle = alice.create("/one/last"), alice.handle("/one/last")
    before, frozen = (
        probe.value("abegate_nfs_operations_total", operation="PUTFH"),
        apart.one.processes(),
    )
    with ThreadPoolExecutor() as threads:
        for pid in frozen:
            os.kill(pid, signal.SIGSTOP)
        try:
            writing = threads.submit(alice.write, handle, stateid, b"text")
            eventually(
                lambda: probe.value("abegate_nfs_operations_total", operation="PUTFH"), before + 1
            )
            process.terminate()
            eventually(probe.readiness, (503, "not ready: draining\n"))
            assert probe.get("/livez")[0] == 200
            assert problems_of(apart.config) == [
                f"the gateway {name_of(apart.gateway)} is draining"
            ]
        finally:
            for pid in frozen:
                os.kill(pid, signal.SIGCONT)
        writing.result()
    assert process.wait(site.PATIENCE_SECONDS) == 0
    eventually(lambda: problems_of(apart.config), ["no gateway is running"])
    assert apart.policy_probe.readiness() == READY


@pytest.fixture(scope="module")
def cluster(samba, scratch, postgres):
    """Two gateways behind one service address, each with a policy service of its own."""
    database, probes = postgres.new_database(), (Probe(), Probe())

    def start(probe):
        how = {"nfs": {"service_name": "nfs-0"}, "monitoring": {"listen": probe.listen}}
        return closing(
            site.Gateway(scratch(), [site.export(samba, "abe")], database=database, **how)
        )

    with start(probes[0]) as first, start(probes[1]) as second:
        yield first, second, *probes


def test_without_the_database(cluster, postgres):
    gateway, _, probe, _ = cluster
    with postgres.down():
        eventually(lambda: probe.value("abegate_database_up"), 0)
        status, text = probe.readiness()
        assert (status, probe.get("/livez")[0]) == (503, 200)
        assert text.startswith("not ready: the database")
        code, said = run_status(gateway.config)
        (problem,) = (line for line in said.splitlines() if line.startswith("Problem"))
        assert (code, problem.startswith("Problem: the database")) == (1, True)
        assert lab_postgres.PASSWORD not in said + text
    eventually(probe.readiness, READY)
    eventually(lambda: problems_of(gateway.config), [])


def test_an_address_that_moves(cluster, example):
    first, second, first_probe, probe = cluster

    def machine(gateway):
        session = gateway.connect()
        eventually(lambda: status_of(session.establish, b"machine"), Status.OK)
        return session

    def roster():
        members = json.loads(run_status(second.config, "--json")[1])["cluster"]
        return {member["name"]: member["addresses"] for member in members}

    (session := machine(first)).finish_reclaim()
    eventually(
        lambda: status_of(Client(session, site.user("alice")).open, f"{example}/a"), Status.OK
    )
    assert roster() == {name_of(first): ["nfs-0"], name_of(second): []}
    assert first_probe.value("abegate_service_address_held", address="nfs-0") == 1
    assert probe.value("abegate_takeovers_total") == 0

    first.server.process.send_signal(signal.SIGSTOP)
    try:
        silent = f"the gateway {name_of(first)} has been silent"
        eventually(lambda: [p.partition(" for ")[0] for p in problems_of(second.config)], [silent])
        session = machine(second)
    finally:
        first.server.process.send_signal(signal.SIGCONT)
    assert probe.value("abegate_takeovers_total") == probe.value("abegate_in_grace") == 1
    waiting = f"the gateway {name_of(second)} waits for clients to reclaim their open files"
    assert problems_of(second.config) == [waiting]
    session.finish_reclaim()
    assert probe.value("abegate_in_grace") == 0
    eventually(lambda: first_probe.value("abegate_service_address_held"), None)
    eventually(roster, {name_of(first): [], name_of(second): ["nfs-0"]})
    rows = rows_of(run_status(second.config)[1])
    assert [row[0] for row in rows if row[-1:] == ["nfs-0"]] == [name_of(second)] * 2

    Client(session, site.user("alice")).open(f"{example}/a")
    assert second.server.stop() == 0
    eventually(
        lambda: problems_of(first.config), ["nfs-0 has clients with open files, and no gateway"]
    )
