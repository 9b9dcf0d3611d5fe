import json
import subprocess
import sys

import pytest

from gateway.harness.samba import WINDOWS_ACLS, free_port
from gateway.setup.checking import check_everything
from gateway.setup.findings import Check
from tests.lab import site

ADMIN = "admin users = gateway\n"
POSIX = "follow symlinks = no\n"
SHARES = {
    "win": ADMIN + WINDOWS_ACLS + site.ABE,
    "posix": ADMIN + POSIX,
    "win-plain-account": WINDOWS_ACLS,
    "posix-plain-account": POSIX,
    "lists": ADMIN + WINDOWS_ACLS + "valid users = gateway, @staff\ninvalid users = carol\n"
    "read list = bob\nwrite list = gateway alice\nread only = yes",
    "frozen": ADMIN + WINDOWS_ACLS + "read only = yes",
    "closed": ADMIN + WINDOWS_ACLS + "valid users = alice",
    "R&D #1": ADMIN + WINDOWS_ACLS,
    "unlisted": ADMIN + WINDOWS_ACLS + "browseable = no",
    "homes": "",
    "print$": ADMIN,
    "laser": "printable = yes",
}


@pytest.fixture(scope="session")
def server(scratch):
    """The service account is an administrator only where a section says so."""
    settings = "admin users =\n[IPC$]\n" + ADMIN
    with site.new_samba(scratch(), SHARES, settings=settings).running() as samba:
        yield samba


@pytest.fixture
def configure(scratch):
    def write(*exports, password=site.PASSWORD, **sections):
        sections.setdefault("nfs", {"listen": f"127.0.0.1:{free_port()}"})
        return site.write_config(scratch(), exports, password, **sections)

    return write


class Findings(list):
    def of(self, check, subject=None):
        (found,) = (f for f in self if f.check == check and subject in (None, f.subject))
        return found

    @property
    def troubles(self):
        return {f.check: f.outcome for f in self if f.outcome != "ok"}


@pytest.fixture
def findings():
    return Findings()


@pytest.fixture
def check():
    async def run(config, smb_conf=None):
        found = Findings()
        await check_everything(Check(found.append), config, smb_conf)
        assert all(bool(f.remedy) == (f.outcome != "ok") for f in found)
        return found

    return run


@pytest.fixture
def abegate():
    def run(*words, typed="", status=0):
        command = [sys.executable, "-m", "gateway", *map(str, words)]
        done = subprocess.run(command, input=typed, capture_output=True, text=True, timeout=60)
        assert done.returncode == status, done.stdout + done.stderr
        assert len(done.stderr.splitlines()) <= 1, done.stderr
        return json.loads(done.stdout) if "--json" in words else done.stdout + done.stderr

    return run


@pytest.fixture
def smb_conf(tmp_path):
    def write(text):
        (tmp_path / "smb.conf").write_text(text)
        return tmp_path / "smb.conf"

    return write
