"""The three NFS servers."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nfs_rs

from benchmarks.share import SHARE, Share
from gateway.harness.samba import free_port, wait_for_port
from tests.lab import site

_GANESHA = """
NFS_CORE_PARAM {{
    Bind_addr = 127.0.0.1; NFS_Port = {port}; Protocols = 4;
    Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}}
NFSV4 {{ Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = "{home}"; }}
NFS_KRB5 {{ Active_krb5 = false; }}
EXPORT {{
    Export_Id = 1; Path = "{path}"; Pseudo = /{share}; Access_Type = RW; SecType = sys;
    FSAL {{ Name = VFS; }}
}}
"""


@dataclass(frozen=True)
class Server:
    """One NFS server under measurement, with its process."""

    name: str
    port: int
    pid: int
    url: str = f"nfs://127.0.0.1/{SHARE}?version=4.1"

    @property
    def has_abe(self) -> bool:
        return self.name == "abegate"

    def options(self, user: str = "alice") -> dict[str, Any]:
        uid = site.UIDS[user]
        ports = {"nfs_port": self.port, "mount_port": self.port}
        return {"noresvport": True, "uid": uid, "gid": uid, "operation_timeout": 600, **ports}

    def connect(self, user: str = "alice") -> nfs_rs.Client:
        return nfs_rs.Client.connect(self.url, **self.options(user))

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory(self, field: str = "VmRSS") -> float:
        """In MiB. VmHWM is the most that it has been."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def new_home(share: Share) -> Path:
    return Path(tempfile.mkdtemp(dir=share.samba.root.parent, prefix=""))


@contextmanager
def abegate(
    share: Share, home: Path | None = None, smb_port: int | None = None, **sections: Any
) -> Iterator[Server]:
    """With a new database, unless `home` has been used before."""
    export = site.export(share.samba, SHARE)
    export["share"] = f"smb://127.0.0.1:{smb_port or share.samba.port}/{SHARE}"
    with closing(site.Gateway(home or new_home(share), [export], **sections)) as gateway:
        yield Server("abegate", gateway.port, gateway.server.process.pid)


@contextmanager
def ganesha(share: Share) -> Iterator[Server]:
    home, port = new_home(share), free_port()
    (home / "conf").write_text(_GANESHA.format(port=port, home=home, path=share.root, share=SHARE))
    command = ["ganesha.nfsd", "-F", "-f", f"{home}/conf", "-L", "STDERR", "-p", f"{home}/pid"]
    with _running(command, port, home) as pid:
        yield Server("Ganesha", port, pid)


@contextmanager
def rclone(share: Share) -> Iterator[Server]:
    """It has one identity for all its users, and speaks NFSv3 only."""
    home, port = new_home(share), free_port()
    binary = shutil.which("rclone", path=Path(sys.executable).parent) or "rclone"
    password = subprocess.check_output([binary, "obscure", site.PASSWORD], text=True).strip()
    remote = f":smb,host=127.0.0.1,port={share.samba.port},user=gateway,pass={password}:{SHARE}"
    command = [binary, "serve", "nfs", remote, "--addr", f"127.0.0.1:{port}", "--config", ""]
    with _running([*command, "--cache-dir", str(home)], port, home) as pid:
        yield Server("rclone", port, pid, "nfs://127.0.0.1/?version=3")


@contextmanager
def _running(command: list[str], port: int, home: Path) -> Iterator[int]:
    with (home / "log").open("wb") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        if not wait_for_port(port, process):
            raise RuntimeError(f"{command[0]} did not start: {(home / 'log').read_text()[-2000:]}")
        yield process.pid
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
