"""SIGTERM, and what a service manager is told."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest

from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceStub
from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.nfs_session import Step
from gateway.harness.samba import free_port
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.cutting_relay import SmbRelay
from tests.lab.nfs import Client, status_of
from tests.lab.reloading import is_locked

pytestmark = pytest.mark.slow


class SlowServer(SmbRelay):
    """Keeps a WRITE back while told to, and notes what else is asked."""

    def __init__(self, port):
        self.kinds, self.may_write = [], threading.Event()
        self.may_write.set()
        super().__init__(port)

    def _take_cut(self, request):
        self.kinds.append(kind := self.kind_of(request))
        if kind in ("WRITE", "look-up"):
            self.may_write.wait()


def machine(gateway):
    session = gateway.connect()
    site.eventually(lambda: status_of(session.establish, b"machine"), Status.OK)
    return Client(session, site.user("alice"))


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.parametrize("shared", [False, True], ids=["sqlite", "postgres"])
def test_a_stop_answers_flushes_and_leaves_locks_to_reclaim(
    samba, admin, new_folder, start_gateway, postgres, shared
):
    path = f"{new_folder('abe', 'staff:m', flags=INHERITABLE)}/f"
    with closing(SlowServer(samba.port)) as server, ThreadPoolExecutor() as pool:
        database = postgres.new_database() if shared else None
        gateway = start_gateway(site.export(server, "abe"), database=database)
        alice = machine(gateway)
        alice.session.finish_reclaim()
        opened, file = alice.create(path), alice.handle(path)
        locked = alice.lock(file, opened, 0, 1)
        server.kinds.clear()
        server.may_write.clear()
        writing = pool.submit(alice.write, file, locked, b"text", stable=data.UNSTABLE)
        site.eventually(lambda: "WRITE" in server.kinds, True)
        gateway.server.process.terminate()
        site.eventually(lambda: is_listening(gateway.port), False)
        server.may_write.set()
        assert writing.result().count == 4
        assert gateway.server.process.wait(site.PATIENCE_SECONDS) == 0
        assert [kind for kind in server.kinds if kind in ("WRITE", "FLUSH")] == ["WRITE", "FLUSH"]
        assert "WARNING" not in gateway.log

        gateway.server.start()
        alice = machine(gateway)
        owner = basics.StateOwner(0, b"o")
        reclaim = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, None, opens.ClaimPrevious(0))
        opened = alice.call(file, Step(Op.OPEN, reclaim)).stateid
        assert alice.read(file, alice.lock(file, opened, 0, 1, reclaim=True)) == b"text"
        assert is_locked(admin, path)


@contextmanager
def frozen(samba):
    processes = samba.processes()
    for process in processes:
        os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            os.kill(process, signal.SIGCONT)


def test_a_frozen_server_does_not_hold_up_a_stop(request, scratch, start_samba, start_gateway):
    samba = start_samba(shares={"posix": site.SHARES["posix"]})
    (samba.root / "posix").chmod(0o777)
    patient = start_gateway(export := site.export(samba, "posix"))
    impatient = site.Gateway(scratch(), [export])
    request.addfinalizer(impatient.server.kill)
    request.addfinalizer(impatient.hang_up)
    for gateway in (patient, impatient):
        alice, path = gateway.client("alice"), f"/posix/{gateway.port}"
        alice.write(path, alice.create(path), b"text", stable=data.UNSTABLE)
    with frozen(samba):
        for gateway in (patient, impatient):
            gateway.server.process.terminate()
        site.eventually(lambda: "INFO stopping" in impatient.log, True)
        impatient.server.process.terminate()
        assert impatient.server.process.wait(site.PATIENCE_SECONDS) == 128 + signal.SIGTERM
        assert patient.server.process.wait(site.PATIENCE_SECONDS) == 0
    assert "1 of the files of /posix could not be flushed" in patient.log
    assert "could not be flushed" not in impatient.log


def test_the_policy_service_answers_what_it_has_begun(samba, scratch):
    with closing(SlowServer(samba.port)) as server:
        path = site.write_config(scratch(), [site.export(server, "abe")])
        service = GatewayProcess(path, "policy", "serve")
        try:
            with grpc.insecure_channel(f"unix:{path.parent}/state/policy.sock") as channel:
                stub = PolicyServiceStub(channel)
                next(watch := stub.Watch(pb.WatchRequest()))
                server.kinds.clear()
                server.may_write.clear()
                question = pb.ResolveIdentityRequest(export="/abe", uid=site.UIDS["alice"])
                answer = stub.ResolveIdentity.future(question)
                site.eventually(lambda: "look-up" in server.kinds, True)
                service.process.terminate()
                site.eventually(lambda: "INFO stopping" in service.log.read_text(), True)
                for _ in range(2):  # Heartbeats go on while it waits.
                    next(watch)
                server.may_write.set()
                assert answer.result().identity.name.endswith("alice")
                assert service.process.wait(site.PATIENCE_SECONDS) == 0
        finally:
            service.kill()


def catches(process, number):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return bool(int(status.partition("SigCgt:")[2].split()[0], 16) >> number - 1 & 1)


@contextmanager
def starting(config, words, **environment):
    command = [sys.executable, "-m", "gateway", *words, "--config", config]
    how = {"env": os.environ | environment, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **how) as process:
        try:
            site.eventually(lambda: catches(process, signal.SIGTERM), True)
            yield process
        finally:
            process.kill()


@pytest.fixture
def config(samba, scratch):
    nfs = {"listen": f"127.0.0.1:{free_port()}"}
    return site.write_config(scratch(), [site.export(samba, "abe")], nfs=nfs)


@pytest.mark.parametrize(("words", "prefix"), [(["serve"], ""), (["policy", "serve"], "@")])
def test_the_service_manager_is_told(config, words, prefix):
    name = f"{prefix}{config.parent}/notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(60)

        def told():
            return dict(line.split("=", 1) for line in manager.recv(4096).decode().split("\n"))

        began = time.monotonic_ns() // 1000
        with starting(config, words, NOTIFY_SOCKET=name) as process:
            process.send_signal(signal.SIGHUP)  # It is heeded once the start is over.
            ready, reloading = told(), told()
            assert (ready["READY"], ready["STATUS"][:8]) == ("1", "serving ")
            assert reloading["RELOADING"] == "1"
            assert began < int(reloading["MONOTONIC_USEC"]) <= time.monotonic_ns() // 1000
            assert told() == ready
            config.write_text("[")
            process.send_signal(signal.SIGHUP)
            assert "RELOADING" in told()
            assert "the last reload failed" in (refused := told())["STATUS"]
            assert refused["READY"] == "1"
            process.terminate()
            assert told()["STOPPING"] == "1"
            assert process.wait(site.PATIENCE_SECONDS) == 0


def test_a_stop_during_the_imports(config):
    with starting(config, ["serve"]) as process:
        process.terminate()
        assert (process.wait(site.PATIENCE_SECONDS), process.stderr.read()) == (0, "")


def test_a_stop_while_the_start_waits_for_a_server(scratch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(60)
        server = SimpleNamespace(port=silent.getsockname()[1])
        nfs = {"listen": f"127.0.0.1:{free_port()}"}
        config = site.write_config(scratch(), [site.export(server, "abe")], nfs=nfs)
        with starting(config, ["serve"]) as process, silent.accept()[0]:
            process.terminate()
            assert process.wait(site.PATIENCE_SECONDS) == 0
            assert [line.split(" ", 2)[2] for line in process.stderr] == ["INFO stopping\n"]
