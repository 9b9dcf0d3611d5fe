"""`abegate status` when a gateway or the service is not itself."""

import signal

import pytest

from gateway.admin.gateways import ConnectedGateway
from gateway.admin.handlers import status as service
from gateway.api import admin_pb2 as pb
from gateway.api import gateway_pb2
from gateway.cli import status as command
from gateway.common.errors import SetupError
from tests.lab.console import HOSTILE
from tests.lab.monitoring import problems_of, run_status


async def test_a_gateway_that_is_silent_is_a_problem_and_no_error(monkeypatch):
    monkeypatch.setattr(service, "_ANSWER_SECONDS", 0.01)
    found = pb.GetStatusResponse(
        gateways=[await service._ask(ConnectedGateway(gateway_pb2.Hello(name="g")))]
    )
    assert list(service._problems(found)) == ["the gateway g does not answer"]


@pytest.mark.parametrize(
    ("trouble", "problem"),
    [
        ({"draining": True}, "the gateway g is draining"),
        ({"database_outage": "it is away"}, "on the gateway g, it is away"),
        ({"reload_failure": "typo"}, "on the gateway g, the latest reload was refused: typo"),
    ],
)
def test_the_trouble_of_one_gateway(trouble, problem):
    found = pb.GetStatusResponse(gateways=[{"name": "g", **trouble}, {"name": "well"}])
    assert list(service._problems(found)) == [problem]


def test_the_row_from_before_a_crash_is_no_problem():
    rows = [{"name": "g", "silent_seconds": 40}, {"name": "g", "silent_seconds": 0.2}]
    assert list(service._problems(pb.GetStatusResponse(cluster=rows))) == []


def test_what_gateways_say_stays_text(capsys):
    gateways = [{"name": HOSTILE, "version": HOSTILE, "addresses": [HOSTILE]}, {"failure": HOSTILE}]
    command._show(pb.GetStatusResponse(database=HOSTILE, problems=[HOSTILE], gateways=gateways))
    said = capsys.readouterr().out
    assert said.count("forged") == 5
    assert said.replace("\n", "").isprintable()


@pytest.mark.slow
def test_it_does_not_wait_for_ever_for_a_frozen_service(watched, monkeypatch):
    watched.server.process.send_signal(signal.SIGSTOP)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(command, "_PATIENCE_SECONDS", 0.2)
            with pytest.raises(SetupError, match="has not answered in"):
                run_status(watched.config)
    finally:
        watched.server.process.send_signal(signal.SIGCONT)
    assert problems_of(watched.config) == []
