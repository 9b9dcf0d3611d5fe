"""The monitoring port, and what rude visitors can do to it."""

import asyncio
import socket
from contextlib import ExitStack
from http import HTTPStatus

import pytest

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.monitoring import http
from gateway.monitoring.monitor import serve_monitoring
from tests.lab.console import HOSTILE
from tests.lab.monitoring import Probe


def connect(probe):
    return socket.create_connection(("127.0.0.1", probe.port), timeout=30)


def answer_to(probe, request):
    with connect(probe) as connection, connection.makefile("rb") as reply:
        connection.sendall(request)
        return reply.readline().decode().strip()


@pytest.mark.slow
def test_the_pages(watched, probe):
    assert probe.get("/livez") == (200, "alive\n")
    assert probe.get("/readyz?verbose") == (200, "ready\n")
    assert probe.get("/readyz", "HEAD") == (200, "")
    assert probe.get("/metrics", "POST") == (405, "use GET\n")
    assert probe.get("/../etc/passwd") == (404, "there are only /livez, /readyz, /metrics\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /livez HTTP/1.0\r\n\r\n", 200),
        (b"\x16\x03\x01\x02\x00\x01\r\n\r\n", 400),
        (b"GET /\xff\x00 HTTP/1.1\r\n\r\n", 400),
        (b"GET /livez HTTP/1.1\r\nHost: a\r\nX: " + b"x" * http.MAX_REQUEST_BYTES, 431),
        (b"GET /livez HTTP/1.1\r\nHost: a\r\nContent-Length: 99999999999\r\n\r\n", 200),
    ],
    ids=["old", "tls", "binary", "long", "body that never comes"],
)
def test_odd_requests(watched, probe, request_, status):
    assert answer_to(probe, request_).startswith(f"HTTP/1.1 {status} ")


@pytest.mark.slow
def test_idle_visitors_keep_nobody_out_and_hold_few_descriptors(watched, probe, example):
    alice = watched.client("alice")
    alice.listing(example)
    with ExitStack() as stack:
        before = probe.value("process_open_fds")
        idle = [stack.enter_context(connect(probe)) for _ in range(3 * http.MAX_CONNECTIONS)]
        for connection in idle[-10:]:
            connection.sendall(b"GET /li")
        assert probe.readiness() == (200, "ready\n")
        assert probe.value("process_open_fds") <= before + http.MAX_CONNECTIONS
        assert alice.listing(example) == ["a", "b"]
        assert idle[0].recv(1) == b""


@pytest.mark.parametrize("sent", [b"", b"GET /li", b"GET /large HTTP/1.0\r\n\r\n"])
async def test_a_visitor_that_stalls_is_cut_off(monkeypatch, sent):
    async def large():
        return http.Page(HTTPStatus.OK, "x" * 2**25)

    monkeypatch.setattr(http, "PATIENCE_SECONDS", 0.05)
    port = Probe().port
    async with http.serve_http(Endpoint("127.0.0.1", port), {"/large": large}):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(sent)
        first = await asyncio.wait_for(reader.read(1), 30)
        # Timers fire in order, so the server's comes first, however busy the machine is.
        await asyncio.sleep(2 * http.PATIENCE_SECONDS)
        assert len(first + await asyncio.wait_for(reader.read(), 30)) < 2**25
        writer.close()


class Troubled:
    is_draining = False

    def __init__(self):
        self.troubles = []

    async def unready_reasons(self):
        return self.troubles

    async def metrics(self):
        return []


async def test_it_lives_throughout_and_is_ready_only_in_between():
    probe, service = Probe(), Troubled()

    def ask():
        assert probe.get("/livez") == (200, "alive\n")
        status, text = probe.readiness()
        assert probe.value("abegate_ready") == (status == 200)
        return status, text

    async with serve_monitoring(Endpoint("127.0.0.1", probe.port), "gateway") as monitor:
        assert await asyncio.to_thread(ask) == (503, "not ready: starting\n")
        with monitor.monitoring(service):
            assert await asyncio.to_thread(ask) == (200, "ready\n")
            service.troubles = [HOSTILE, "another"]
            first, second = (await asyncio.to_thread(ask))[1].splitlines()
            assert first.isprintable()
            assert second == "not ready: another"
        assert await asyncio.to_thread(ask) == (503, "not ready: draining\n")


async def test_a_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = Endpoint(*taken.getsockname())
        with pytest.raises(SetupError, match=r"Address already in use; under \[monitoring\]"):
            async with serve_monitoring(endpoint, "gateway"):
                pass
