"""A closed network, and machines on it that are Linux namespaces.

A machine has its own name, processes, /etc, /run and state folders, so programs run there with
their default paths and leave the host alone. /tmp and the repository are the host's. All machines
share one network stack and its 127.0.0.1, so a server must bind its machine's own address.
"""

import ctypes
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

SUBNET = "198.51.100.0/24"
_PRIVATE = "/run /var/lib/samba /var/cache/samba /var/log/samba /var/lib/abegate"
_PATH = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"
_ENVIRONMENT = {"PATH": _PATH, "PYTHONPATH": str(Path(__file__).parents[2]), "LANG": "C.UTF-8"}
_OWN_LINKS = Path("/proc/thread-self/ns")
_CLONE_FS = 0x200
_libc = ctypes.CDLL(None, use_errno=True)

# It ends when its input does, and so with the test process, however that ends.
_INIT = """
set -e
cp -a /etc {disk}/etc
mount --bind {disk}/etc /etc
rm -rf /etc/resolv.conf /etc/krb5.keytab /etc/abegate /etc/samba/smb.conf
{setup}
echo ready
read -r
"""
# An overlay, since a mount point that the host lacks must not be made there.
_OWN_FOLDERS = """
mkdir {disk}/upper {disk}/work
mount -t overlay -o lowerdir=/var/lib,upperdir={disk}/upper,workdir={disk}/work var /var/lib
for folder in {folders}; do
    mkdir -p $folder {disk}$folder
    mount --bind {disk}$folder $folder
done
mkdir /var/lib/samba/private
"""


class _Namespaces:
    def __init__(self, disk, command, setup, files):
        disk.mkdir(parents=True)
        self.disk = disk
        self._init = subprocess.Popen(
            [*command, "bash", "-c", _INIT.format(disk=disk, setup=setup)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ENVIRONMENT,
        )
        assert self._init.stdout.readline() == b"ready\n", "cannot make namespaces"
        self.pid = self._init.pid
        self._links = Path(f"/proc/{self.pid}/ns")
        for path, text in files.items():
            self.write(path, text)

    def path(self, path):
        """Where the host finds a file of this machine's /etc or state folders."""
        return self.disk / path.lstrip("/")

    def write(self, path, text):
        self.path(path).parent.mkdir(exist_ok=True)
        self.path(path).write_text(text)
        self.path(path).chmod(0o644)

    def close(self):
        self._init.communicate(timeout=30)

    @contextmanager
    def _joined(self, *kinds):
        with ExitStack() as stack:
            stack.callback(os.chdir, here := Path.cwd())
            # All are opened first, as /proc changes with the mounts.
            pairs = [
                [stack.enter_context((links / kind).open()) for links in (self._links, _OWN_LINKS)]
                for kind in kinds
            ]
            for theirs, ours in pairs:
                join(theirs)
                stack.callback(join, ours)
            os.chdir(here)
            yield


def join(namespace):
    # A thread cannot change its mounts while it shares its root folder with others.
    if _libc.unshare(_CLONE_FS) or _libc.setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), f"cannot join {namespace.name}")


class Network(_Namespaces):
    """A closed network.

    It has no link to the host. `files` go into every machine's /etc.
    """

    def __init__(self, disk, files):
        self.files = files
        super().__init__(disk, ["unshare", "--mount", "--net"], "ip link set lo up", files)

    def entered(self):
        """Puts this thread on the network for a while, with its host names and krb5.conf.

        Sockets, threads and processes that it makes meanwhile stay there. gRPC's threads never
        end, so make no gRPC call from the test process inside: run `abegate` on a machine.
        """
        return self._joined("net", "mnt")


class Machine(_Namespaces):
    """A host on a closed network, with its own /etc and processes."""

    def __init__(self, network, disk, name, address):
        self.name = name
        self.address = address
        setup = _OWN_FOLDERS.format(disk=disk, folders=_PRIVATE)
        setup += f"hostname {name.partition('.')[0]}; ip address add {address}/32 dev lo"
        command = ["nsenter", f"--net={network._links}/net"]
        command += ["unshare", "--uts", "--pid", "--fork", "--mount-proc"]
        super().__init__(disk, command, setup, network.files)
        # The prefix that runs a command here. It does not pass signals on; see `starting`.
        self.command = [
            "nsenter",
            f"--target={self._init.pid}",
            *("--net", "--mount", "--uts", f"--pid={self._links}/pid_for_children"),
            *("env", "-i", "-C", "/tmp", *map("=".join, _ENVIRONMENT.items())),
        ]

    def attempt(self, script, text=""):
        """Runs a bash script as root, with `text` as its input. Gives the CompletedProcess."""
        command = [*self.command, "bash", "-e", "-o", "pipefail", "-c", script]
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=120)

    def run(self, script, text=""):
        """The output of a script that must succeed. `abegate` is on the path."""
        done = self.attempt(script, text)
        assert done.returncode == 0, f"on {self.name}: {script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def start(self, script, **how):
        """Sets a script running, and gives its Popen."""
        with self.starting():
            return subprocess.Popen(["bash", "-c", script], env=_ENVIRONMENT, **how)

    def receive(self, source, path):
        self.run(f"install -D -m 600 {source} {path}")

    def wait_until(self, condition):
        self.run(f"until {condition}; do [ $SECONDS -lt 90 ]; sleep .1; done")

    def starting(self):
        """A child process that this thread starts meanwhile runs on the machine."""
        return self._joined("net", "uts", "pid_for_children", "mnt")
