"""A gateway with little memory and few descriptors, which must still serve after every test."""

import re
import resource
from contextlib import closing
from pathlib import Path

import pytest

from gateway.harness.gateway_process import GatewayProcess
from tests.lab import site

# On top of what it has when idle, which varies with the number of cores.
MEMORY = 352 * 2**20


class _CappedProcess(GatewayProcess):
    def start(self):
        self._command = ["prlimit", "--nofile=256:1024", *self._command]
        super().start()
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        cap = int(re.search(r"VmData:\s*(\d+)", status)[1]) * 1024 + MEMORY
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (cap, cap))


class _CappedGateway(site.Gateway):
    def _serve(self, environment):
        return _CappedProcess(self.config, "serve", environment=environment)


@pytest.fixture(scope="module")
def capped_gateway(samba, scratch):
    clients = ["127.0.0.0/24(rw,insecure)", "127.0.1.1(rw)"]
    exports = [site.export(samba, share, clients=clients) for share in ("abe", "posix")]
    with closing(_CappedGateway(scratch(), exports)) as gateway:
        yield gateway


@pytest.fixture
def folder(new_folder):
    return new_folder(acl="everyone:f")


@pytest.fixture
def gateway(capped_gateway, folder):
    yield capped_gateway
    capped_gateway.hang_up()
    bob, content = capped_gateway.client("bob"), bytes(range(256)) * 4096
    bob.put(f"{folder}/afterwards", content)
    assert bob.contents(f"{folder}/afterwards") == content
    capped_gateway.hang_up()
    assert "MemoryError" not in capped_gateway.log
