"""A real Samba on a loopback port, which touches nothing outside its own directory."""

import contextlib
import ctypes.util
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from gateway.auth import samba_files
from gateway.auth.private_realm import new_keytab
from gateway.common.errors import SetupError

SERVICE_ACCOUNT = "gateway"
PACKAGES = "samba samba-vfs-modules libnss-wrapper"
WINDOWS_ACLS = "vfs objects = acl_xattr streams_xattr\nacl_xattr:ignore system acls = yes\n"

_PATH = os.pathsep.join((os.environ.get("PATH", ""), "/usr/sbin"))
_GLOBAL = """\
[global]
netbios name = LAB
workgroup = WORKGROUP
server role = standalone server
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = {port}
disable netbios = yes
load printers = no
disable spoolss = yes
server signing = mandatory
private dir = {root}/private
lock directory = {root}/lock
state directory = {root}/state
cache directory = {root}/cache
pid directory = {root}/pid
ncalrpc dir = {root}/ncalrpc
log file = {root}/log
admin users = {admin}
read only = no
"""


def free_port() -> int:
    """Return a free port, below those that Linux could give to an outgoing connection first."""
    while True:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port := secrets.choice(range(10_000, 32_768))))
            return port


def wait_for_port(port: int, process: subprocess.Popen[bytes], seconds: float = 30) -> bool:
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return True
        time.sleep(0.02)
    return False


@dataclass(frozen=True)
class Group:
    """A Unix group of the private Samba, which may be mapped to a SID."""

    gid: int
    members: tuple[str, ...]
    # Whether Samba has a group mapping for it, and so can report its members.
    mapped: bool = True


@dataclass
class PrivateSamba:
    """An smbd with its own configuration, users and shares.

    Each user also gets a Unix group of their own name and number.
    """

    root: Path
    password: str
    users: Mapping[str, int]
    groups: Mapping[str, Group]
    # Each share's own lines for smb.conf. Its directory is `root / name`.
    shares: Mapping[str, str]
    settings: str = ""
    # The address from which it takes the tickets of a gateway that holds `ticket_key`, if any.
    gateway_address: str = ""
    keytab: bytes = field(default_factory=new_keytab, repr=False)
    port: int = field(default_factory=free_port)
    # Users' home folders. Everybody else has /.
    homes: Mapping[str, Path] = field(default_factory=dict)
    _smbd: subprocess.Popen[bytes] | None = None

    @property
    def config(self) -> Path:
        return self.root / "smb.conf"

    @property
    def ticket_key(self) -> Path:
        return self.root / "abegate" / samba_files.KEYTAB

    @property
    def environment(self) -> dict[str, str]:
        return os.environ | {
            "PATH": _PATH,
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_PASSWD": str(self.root / "passwd"),
            "NSS_WRAPPER_GROUP": str(self.root / "group"),
        }

    @contextlib.contextmanager
    def running(self) -> Iterator["PrivateSamba"]:
        _require_tools()
        self._write_files()
        self._add_accounts()
        try:
            self.start()
            yield self
        finally:
            self.stop()

    def run(self, tool: str, *arguments: str, text: str = "") -> str:
        """Run one of Samba's own tools against this server's configuration and users."""
        command = [tool, f"--configfile={self.config}", *arguments]
        done = subprocess.run(
            command, env=self.environment, input=text, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise SetupError(f"{tool} failed: {done.stdout}{done.stderr}", "check Samba's install")
        return done.stdout

    def start(self) -> None:
        # With a socket or pipe as standard input smbd would take itself for an inetd child.
        self._smbd = subprocess.Popen(
            ["smbd", f"--configfile={self.config}", "--foreground", "--no-process-group"],
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if not wait_for_port(self.port, self._smbd):
            log = self.root / "log"
            last = log.read_text(errors="replace")[-300:] if log.exists() else "it left no log"
            raise SetupError(f"smbd did not start: {last}", "check Samba's install")

    def stop(self) -> None:
        # The first RPC call starts samba-dcerpcd, which would outlive smbd.
        while pids := self.processes():
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.02)
        if self._smbd:
            self._smbd.wait()

    def processes(self) -> list[int]:
        """Every live process that runs on this server's own configuration file."""
        mark = os.fsencode(f"--configfile={self.config}")
        found = []
        for command_line in Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                if mark in command_line.read_bytes().split(b"\0"):
                    found.append(int(command_line.parent.name))
        if self._smbd:  # Newer smbd children rewrite their command lines.
            for stat in Path("/proc").glob("[0-9]*/stat"):
                with contextlib.suppress(OSError):
                    state, _, _, session = stat.read_text().rpartition(")")[2].split()[:4]
                    if int(session) == self._smbd.pid and state != "Z":
                        found.append(int(stat.parent.name))
        return sorted(set(found))

    def _write_files(self) -> None:
        self.root.mkdir(exist_ok=True)
        self.root.chmod(0o755)
        for name in ("private", "lock", "state", "cache", "pid", "ncalrpc", *self.shares):
            (self.root / name).mkdir()
            (self.root / name).chmod(0o777 if name in self.shares else 0o755)
        accounts = {"root": 0, "nobody": 65534, **self.users}
        groups = {name: Group(uid, ()) for name, uid in accounts.items()} | dict(self.groups)
        (self.root / "passwd").write_text(
            "".join(
                f"{name}:x:{uid}:{uid}::{self.homes.get(name, '/')}:/bin/false\n"
                for name, uid in accounts.items()
            )
        )
        (self.root / "group").write_text(
            "".join(f"{name}:x:{g.gid}:{','.join(g.members)}\n" for name, g in groups.items())
        )
        text = _GLOBAL.format(root=self.root, port=self.port, admin=SERVICE_ACCOUNT) + self.settings
        for name, lines in self.shares.items():
            text += f"\n[{name}]\npath = {self.root / name}\n{lines}\n"
        if self.gateway_address:
            text += self._take_tickets()
        self.config.write_text(text)
        for name in ("passwd", "group", "smb.conf"):  # smbd reads them as each user.
            (self.root / name).chmod(0o644)

    def _take_tickets(self) -> str:
        """Write the files for the gateway's tickets, and return the lines that include them."""
        (directory := self.ticket_key.parent).mkdir()
        directory.chmod(0o755)
        pdbedit = Path(shutil.which("pdbedit", path=_PATH) or "pdbedit")
        for path, content, mode in samba_files.private_realm_files(
            directory, self.gateway_address, self.keytab, self.config, pdbedit
        ):
            path.write_bytes(content)
            path.chmod(mode)
        return samba_files.include_lines(directory)

    def _add_accounts(self) -> None:
        for name in self.users:
            self.run("pdbedit", "-a", "-t", "-u", name, text=f"{self.password}\n" * 2)
        for name in (name for name, group in self.groups.items() if group.mapped):
            self.run(
                "net", "groupmap", "add", f"unixgroup={name}", f"ntgroup={name}", "type=domain"
            )


def _require_tools() -> None:
    if os.geteuid():
        raise SetupError("Samba needs root to act as its users", "run this again under sudo")
    missing = [tool for tool in ("smbd", "pdbedit", "net") if not shutil.which(tool, path=_PATH)]
    if not ctypes.util.find_library("nss_wrapper"):
        missing.append("libnss_wrapper")
    if missing:
        raise SetupError(f"cannot find {', '.join(missing)}", f"run: apt-get install {PACKAGES}")
