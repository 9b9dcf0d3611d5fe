import signal

import pytest

from gateway.harness.gateway_process import GatewayProcess
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.nfs import outcome
from tests.lab.site import eventually


@pytest.mark.parametrize("how", ["stopped", pytest.param("frozen", marks=pytest.mark.slow)])
def test_without_the_service_nothing_new_is_granted(samba, scratch, start_gateway, example, how):
    folder, export = scratch(), site.export(samba, "abe")
    where = {"connect": f"unix:{folder}/p.sock"}
    service = GatewayProcess(site.write_config(folder, [export], policy=where), "policy", "serve")
    try:
        gateway = start_gateway(export, policy=where)
        alice, bob = gateway.client("alice"), gateway.client("bob")
        held, other = alice.handle(f"{example}/a"), alice.handle(f"{example}/b")
        stateid = alice.open(held)
        assert alice.listing(example) == ["a", "b"]

        service.stop() if how == "stopped" else service.process.send_signal(signal.SIGSTOP)
        eventually(lambda: outcome(alice.listing, example), Status.DELAY)
        assert outcome(alice.open, other) is Status.DELAY
        assert outcome(alice.get, other, Attr.SIZE) is Status.DELAY
        assert outcome(bob.listing, example) is Status.DELAY
        assert alice.read(held, stateid) == b"text of a"
        alice.close(held, stateid)

        service.start() if how == "stopped" else service.process.send_signal(signal.SIGCONT)
        eventually(lambda: outcome(bob.listing, example), ["b", "c"])
    finally:
        service.kill()


@pytest.mark.slow
def test_a_failed_look_up_is_not_remembered(start_samba, start_gateway):
    samba = start_samba()
    alice = start_gateway(site.export(samba, "abe")).client("alice")
    samba.stop()
    assert outcome(alice.listing, "/abe") is Status.DELAY
    samba.start()
    eventually(lambda: outcome(alice.listing, "/abe"), [])
