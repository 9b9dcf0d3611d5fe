"""A Samba that has never heard of the gateway, and the commands that root runs beside it."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.nfs_session import User
from gateway.harness.samba import free_port
from tests.lab import site
from tests.lab.member import DOMAIN
from tests.lab.nfs import Client, Session

CLIENTS = "127.0.0.0/8(rw,insecure)"


def new_samba(root, shares, settings=""):
    """Each person has a home folder, which is root/home/NAME.

    In the settings, ROOT stands for `root`.
    """
    shares = {name: lines.replace("ROOT", str(root)) for name, lines in shares.items()}
    settings = f"admin users =\n{settings}".replace("ROOT", str(root))
    samba = site.new_samba(root, shares, settings=settings, tickets_from="")
    samba.homes = {name: root / "home" / name for name in site.PEOPLE}
    for name, home in samba.homes.items():
        home.mkdir(parents=True)
        home.parent.chmod(0o755)
        home.chmod(0o700)
        os.chown(home, site.UIDS[name], site.UIDS[name])
    return samba


@contextmanager
def started(root, shares, settings=""):
    with new_samba(root / "samba", shares, settings).running() as samba:
        yield Machine(samba, root)


class Machine:
    """That Samba. While it is `serving`, `gateway` is the process."""

    def __init__(self, samba, folder):
        self.samba, self.config = samba, folder / "etc" / "abegate.toml"
        self.port, self.state = free_port(), folder / "state"
        self._sessions = ExitStack()
        folder.chmod(0o755)

    def abegate(self, *words, typed="", status=0):
        command = [sys.executable, "-m", "gateway", *map(str, words), "--config", self.config]
        command += ["--smb-conf", self.samba.config] * (words[0] in ("init", "check"))
        done = subprocess.run(
            command, input=typed, env=self.samba.environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return json.loads(done.stdout) if "--json" in words else done.stdout + done.stderr

    def init(self, *words, **how):
        place = "--state-dir", self.state, "--listen", f"127.0.0.1:{self.port}"
        return self.abegate("init", *place, "--clients", CLIENTS, *words, **how)

    def prepare(self, *words, **how):
        return self.init("--prepare-samba", *words, **how)

    def prepare_for_gateway(self, *words):
        """With the service account that the lab has, since useradd would change this machine."""
        if not DOMAIN:
            return self.prepare("--user", "gateway", *words, typed=f"{site.PASSWORD}\n")
        credentials = self.state.with_name("gateway.cred")
        credentials.touch(0o600)
        credentials.write_text(f"username=gateway@CORP.EXAMPLE\nkeytab={DOMAIN['keytab']}\n")
        return self.prepare("--credentials", credentials, "--server", "127.0.0.1", *words)

    def folder_of(self, share, name):
        """Where a share is on the disk, for one person."""
        paths = re.findall(r"^path =(.*)", self.samba.shares[share], re.MULTILINE)
        path = (paths[-1].strip() or "%H") if paths else str(self.samba.root / share)
        path = path.replace("%H", str(self.samba.homes[name]))
        return Path(re.sub("%[UuS]", name, path))

    def export_of(self, share, name):
        is_per_user = self.folder_of(share, "alice") != self.folder_of(share, "bob")
        return f"/{share}/{name}" if is_per_user else f"/{share}"

    def configure(self, text):
        """Add tables to the configuration."""
        self.config.write_text(f"{self.config.read_text()}\n{text}\n")

    def accounts(self):
        return self.samba.run("pdbedit", "--list", "--smbpasswd-style")

    @property
    def log(self):
        return self.gateway.log.read_text()

    @contextmanager
    def serving(self, **how):
        """Gives alice, bob and carol, in one NFS session."""
        self.gateway = GatewayProcess(self.config, "serve", environment=self.samba.environment)
        try:
            with self._sessions:
                session = self.session(**how)
                yield [Client(session, site.user(name)) for name in site.PEOPLE]
        finally:
            print(self.log)  # pytest shows it if the test fails.
            assert self.gateway.stop() == 0, self.log
            assert "Traceback" not in self.log, self.log

    def session(self, source="127.0.0.1"):
        connection = socket.create_connection(("127.0.0.1", self.port), None, (source, 0))
        session = self._sessions.enter_context(closing(Session(connection, 2)))
        session.establish()
        session.finish_reclaim()
        return session

    def client(self, who, **how):
        """By name, or by a uid that has no account."""
        return Client(self.session(**how), User(who) if isinstance(who, int) else site.user(who))
