"""No password, hash of one or filehandle key shows anywhere, whether a command works or fails."""

import base64
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from impacket.ntlm import compute_nthash

from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.samba import free_port
from tests.lab import site

PASSWORD = "Quince-7-marzipan"
WRONG = "Damson-8-nougat"


def spellings(secret):
    hexadecimal = secret.hex().encode()
    written = (repr(secret)[2:-1].encode(), base64.b64encode(secret).rstrip(b"="))
    return {secret, hexadecimal, hexadecimal.upper(), *written}


def leaks(seen, *keys):
    secrets = [*keys]
    for password in (PASSWORD, WRONG):
        secrets += [password.encode(), password.encode("utf-16-le"), compute_nthash(password)]
    return [form for secret in secrets for form in spellings(secret) if form in seen]


class Witness:
    """Runs commands, and keeps all that another person could have seen of them."""

    def __init__(self):
        self.seen = b""

    def look_at(self, process):
        for name in ("cmdline", "environ"):
            self.seen += Path(f"/proc/{process.pid}/{name}").read_bytes()

    def run(self, config, *words, typed=""):
        command = [sys.executable, "-m", "gateway", *words, "--config", config]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, **pipes) as process:
            self.look_at(process)
            output = process.communicate(f"{typed}\n".encode(), timeout=60)[0]
        self.seen += output
        return process.returncode, output.decode()


@pytest.mark.slow
def test_commands_give_no_secret_away(scratch):
    samba = site.new_samba(scratch(), users={"gateway": 20000, "alice": 20001}, groups={})
    samba.password, witness, folder = PASSWORD, Witness(), scratch()
    exports = [site.export(samba, "abe")]
    verify = ("verify", "/abe", "--as", "alice", "--password-stdin")
    init = ("init", "--server", f"127.0.0.1:{samba.port}", "--share", "abe", "--user", "gateway")
    made = scratch() / "abegate.toml"

    def configured(where, password):
        nfs = {"listen": f"127.0.0.1:{free_port()}"}
        return site.write_config(where, exports, password, nfs=nfs)

    def fails(cause, *words, **how):
        status, output = witness.run(*words, **how)
        assert status == 1
        assert cause in output

    config, wrong = configured(folder, PASSWORD), configured(scratch(), WRONG)
    with samba.running():
        assert "failed: 0" in witness.run(config, "check")[1]
        fails("refused the user name or password", made, *init, typed=WRONG)
        assert witness.run(made, *init, typed=PASSWORD)[0] == 0
        for words in (["check"], ["serve"], ["policy", "serve"]):
            fails("refused the user name or password", wrong, *words)
        policy = GatewayProcess(config, "policy", "serve")
        witness.look_at(policy.process)
        assert policy.stop() == 0
        gateway = GatewayProcess(config, "serve")
        try:
            assert "Compared" in witness.run(config, *verify, typed=PASSWORD)[1]
            fails("password", config, *verify, typed=WRONG)
            assert witness.run(config, "flush")[0] == 0  # It is audited.
            samba.stop()
            fails("abegate: ", config, *verify, typed=PASSWORD)  # By way of a gRPC error.
            fails("cannot use 127.0.0.1", config, "check")
            fails("cannot use 127.0.0.1", made, *init, "--force", typed=PASSWORD)
            witness.look_at(gateway.process)
        finally:
            assert gateway.stop() == 0

    with closing(sqlite3.connect(folder / "state/state.db")) as database:
        (key,) = database.execute("SELECT handle_key FROM secrets").fetchone()
    trail = list((folder / "state/audit").iterdir())
    assert any(path.read_bytes() for path in trail)
    written = b"".join(path.read_bytes() for path in (gateway.log, policy.log, made, *trail))
    assert leaks(witness.seen + written, key) == []
    assert leaks((folder / "state/state.db").read_bytes()) == []
    assert leaks((folder / "gateway.cred").read_bytes()) == [PASSWORD.encode()]
