"""A gateway with everything around it laid open to faults.

`/main` is a share of one Samba, behind a relay; `/spare` is a share of another. The policy service
runs by itself. State, the audit trail and the logs are on a small file system of their own.
"""

import os
import signal
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress

from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.samba import SERVICE_ACCOUNT
from tests.lab import site
from tests.lab.admin import Admin, sids_of
from tests.lab.cutting_relay import Relay, SmbRelay

_PAGE = 4096
_USERS = {name: site.UIDS[name] for name in (SERVICE_ACCOUNT, "alice", "bob")}
_GROUPS = {"staff": site.GROUPS["staff"]}


class FaultSite:
    """A gateway, its Samba and its policy service, each of which can be made to fail."""

    def __init__(self, root, lease_seconds, crowd=0):
        self.lease_seconds = lease_seconds
        self.crowd = site.crowd(crowd)
        # Every user's account is looked up anew within it, so a crowd keeps the default.
        self.max_age_seconds = 30 if crowd else 2
        users = _USERS | self.crowd
        site.make_reachable(root)
        with ExitStack() as stack:
            enter, shares = stack.enter_context, {"abe": site.SHARES["abe"]}
            self._sambas = {
                name: enter(site.new_samba(root / name, shares, users, _GROUPS).running())
                for name in ("main", "spare")
            }
            self._sids = {name: sids_of(samba) for name, samba in self._sambas.items()}
            self.samba = self._sambas["main"]
            self.smb_relay = enter(closing(SmbRelay(self.samba.port)))
            exports = [
                site.export(self.smb_relay, "abe", "/main"),
                site.export(self._sambas["spare"], "abe", "/spare"),
            ]
            self._disk = enter(_small_disk(root / "gateway"))
            self._database = self._disk / "state/state.db"
            sections = {
                "policy": {"connect": f"unix:{root}/policy.sock"},
                "nfs": {"lease_seconds": lease_seconds},
                "cache": {"max_age_seconds": self.max_age_seconds},
                "audit": {"max_bytes": 2**22},
            }
            config = site.write_config(self._disk, exports, **sections)
            self.policy = GatewayProcess(config, "policy", "serve")
            stack.callback(self._stop_policy)
            self.gateway = enter(closing(site.Gateway(self._disk, exports, **sections)))
            self.nfs_relay = enter(closing(Relay(self.gateway.port)))
            self.close = stack.pop_all().close

    def admin(self, export="main"):
        """A new connection, past the relay."""
        return closing(Admin(self._sambas[export], self._sids[export]))

    def smb_handles(self):
        return self._rows_of_smbstatus("--locks")

    def smb_sessions(self):
        return self._rows_of_smbstatus("--processes")

    def _rows_of_smbstatus(self, table):
        tables = [samba.run("smbstatus", "--numeric", table) for samba in self._sambas.values()]
        return sum(line[:1].isdigit() for table in tables for line in table.splitlines())

    @contextmanager
    def smbd_down(self, gently=False):
        if gently:
            self._signal_samba(signal.SIGTERM)
            site.eventually(self.samba.processes, [])
        self.samba.stop()
        try:
            yield
        finally:
            self.samba.start()

    @contextmanager
    def smbd_frozen(self):
        self._signal_samba(signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal_samba(signal.SIGCONT)

    @contextmanager
    def policy_down(self):
        self.policy.kill()
        try:
            yield
        finally:
            self.policy.start()

    @contextmanager
    def disk_full(self):
        self._empty_journal()
        ballast = self._disk / "ballast"
        try:
            with ballast.open("wb", buffering=0) as file, suppress(OSError):
                while True:
                    file.write(bytes(2**20))
            yield
        finally:
            ballast.unlink()

    def damage_database(self, random):
        """Garbage over half of its pages."""
        self._empty_journal()
        size = self._database.stat().st_size
        with self._database.open("r+b") as file:
            pages = range(0, size, _PAGE)
            for at in random.sample(pages, len(pages) // 2):
                os.pwrite(file.fileno(), random.randbytes(_PAGE), at)

    def repairs(self):
        return sum(log.read_text().count("has been rebuilt") for log in self._disk.glob("*.log"))

    def _empty_journal(self):
        """Or else SQLite would go on in the room that its journal has, and from its cache."""
        with (
            suppress(sqlite3.DatabaseError),  # It may be damaged already.
            closing(sqlite3.connect(self._database, timeout=site.PATIENCE_SECONDS)) as database,
        ):
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _signal_samba(self, number):
        for pid in self.samba.processes():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def _stop_policy(self):
        self.policy.stop()
        log = self.policy.log.read_text()
        assert "Traceback" not in log, log


@contextmanager
def _small_disk(folder):
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "small", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
