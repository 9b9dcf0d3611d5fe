"""A start that fails says why and what to do, in one line."""

import socket
import subprocess
import sys
from contextlib import nullcontext

import pytest

from gateway.harness.samba import free_port
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.nfs import outcome

pytestmark = pytest.mark.slow


def refusal(config, *words):
    command = [sys.executable, "-m", "gateway", *(words or ["serve"]), "--config", config]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    (line,) = (done.stdout + done.stderr).splitlines()
    assert line.startswith("abegate: ")
    return line


@pytest.fixture
def config(samba, scratch):
    def write(password=site.PASSWORD, sections=(), **keys):
        sections = {"nfs": {"listen": f"127.0.0.1:{free_port()}"}, **dict(sections)}
        return site.write_config(
            scratch(), [site.export(samba, "abe") | keys], password, **sections
        )

    return write


def test_no_configuration(tmp_path):
    assert "No such file or directory; create it" in refusal(tmp_path / "a\nb.toml")


def test_a_misspelt_key(config):
    assert "did you mean encrypt?" in refusal(config(encript=True))


def test_no_credentials(config):
    assert "cannot read the credentials file" in refusal(config(credentials="nowhere"))


@pytest.mark.parametrize("words", [["serve"], ["policy", "serve"]])
def test_a_wrong_password(config, words):
    line = refusal(config("hunter2"), *words)
    assert "refused the user name or password of gateway; correct them" in line
    assert "hunter2" not in line


@pytest.mark.parametrize(
    ("share", "message"),
    [("nope", "has no share named nope; correct"), ("abe/nope", "cannot open the folder")],
)
def test_a_wrong_share(config, samba, share, message):
    assert message in refusal(config(share=f"smb://127.0.0.1:{samba.port}/{share}"))


@pytest.mark.parametrize("how", ["stopped", "silent"])
def test_a_server_that_is_down_delays_only_its_own_exports(samba, start_samba, start_gateway, how):
    late = start_samba()
    (late.root / "posix/there").touch()
    exports = [site.export(late, "posix"), site.export(samba, "abe")]
    gateway = start_gateway(*exports)
    handle = gateway.client("alice").handle("/posix/there")
    gateway.server.stop()
    late.stop()
    with socket.create_server(("127.0.0.1", late.port)) if how == "silent" else nullcontext():
        gateway.server.start()
        assert "/posix must wait: " in gateway.log
        alice = gateway.client("alice")
        assert alice.listing("/abe") is not None
        assert outcome(alice.listing, "/posix") is outcome(alice.open, handle) is Status.DELAY
    late.start()
    site.eventually(lambda: outcome(alice.contents, handle), b"")


def test_a_mistake_that_shows_late_spares_the_other_exports(samba, start_samba, start_gateway):
    late = start_samba()
    late.stop()
    gateway = start_gateway(site.export(late, "posix/later", "/later"), site.export(samba, "abe"))
    late.start()
    site.eventually(lambda: "/later must wait: cannot open the folder" in gateway.log, True)
    alice = gateway.client("alice")
    assert alice.listing("/abe") is not None
    (late.root / "posix/later").mkdir()
    site.eventually(lambda: outcome(alice.listing, "/later"), [])


def test_a_taken_nfs_port(config, gateway):
    line = refusal(config(sections={"nfs": {"listen": f"127.0.0.1:{gateway.port}"}}))
    assert "Address already in use; stop whatever listens there" in line


def test_a_second_gateway_leaves_the_first_alone(config, gateway):
    assert "another gateway is using" in refusal(gateway.config)
    taken = {"policy": {"listen": f"unix:{gateway.folder}/state/policy.sock"}}
    assert "already listens" in refusal(config(sections=taken))
    assert gateway.client("alice").listing("/abe") is not None


def test_a_policy_service_with_other_exports(config, gateway):
    other = {"policy": {"connect": f"unix:{gateway.folder}/state/policy.sock"}}
    assert "give both the same" in refusal(config(sections=other, acl="posix"))


def test_no_policy_service(config, tmp_path):
    line = refusal(config(sections={"policy": {"connect": f"unix:{tmp_path}/p"}}))
    assert "start `abegate policy serve`" in line
