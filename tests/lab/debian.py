"""A clean Debian with Samba, booted by systemd-nspawn, and the real kernel as its client.

It has a network of its own with no link to the host, and its changes go to an overlay.
"""

import platform
import re
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.lab import kernel, site
from tests.lab.machines import join
from tests.lab.packages import bootstrap, cached, output
from tests.lab.shell import account_files

SERVER, CLIENT = "198.51.100.1", "198.51.100.2"
_PACKAGES = ("systemd", "samba", "python3", "ca-certificates")
_ENVIRONMENT = ("PATH=/usr/sbin:/usr/bin:/sbin:/bin", "LANG=C.UTF-8", "HOME=/root")
# systemd gets only the test's own cgroup, and nspawn a /run that is not the host's.
_BOOT = """
echo $$ >{cgroup}/cgroup.procs
exec setpriv --pdeathsig KILL unshare --cgroup --net --pid --kill-child --mount-proc sh -ec '
    mount -t cgroup2 none /sys/fs/cgroup
    mount -t tmpfs none /run
    mkdir upper work root
    mount -t overlay -o lowerdir={lower},upperdir=upper,workdir=work,volatile root root
    ip link set lo up
    ip tuntap add desk mode tap; ip link set desk up
    ip address add {address}/24 broadcast + dev desk
    exec systemd-nspawn --boot --directory=root --machine=files \
        --register=no --keep-unit --link-journal=no --resolv-conf=off --console=pipe "$@"' - "$@"
"""


def bootstrapped():
    """Made once, of this machine's own release."""
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    name = "-".join((suite, "with", *_PACKAGES))
    return cached(name, lambda tree, _: bootstrap(suite, _PACKAGES, tree))


def _new_cgroup():
    mounts = re.findall(r"^\S+ (\S+) cgroup2 ", Path("/proc/mounts").read_text(), re.MULTILINE)
    assert mounts, "systemd needs a mounted cgroup2 file system"
    own = re.search(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[1]
    return tempfile.mkdtemp(prefix="abegate-test-", dir=Path(mounts[0], own))


class Debian:
    """A booted Debian root.

    `binds` maps the host's folders to their places inside, where they are read-only.
    """

    def __init__(self, scratch, binds):
        self._cgroup, self._console = _new_cgroup(), scratch / "console"
        boot = _BOOT.format(cgroup=self._cgroup, lower=bootstrapped(), address=SERVER)
        with self._console.open("w") as console:
            self._nspawn = subprocess.Popen(
                ["sh", "-ec", boot, "-", *(f"--bind-ro={a}:{b}" for a, b in binds.items())],
                cwd=scratch, stdin=subprocess.DEVNULL, stdout=console, stderr=console,
            )  # fmt: skip
        with ExitStack() as undo:
            undo.callback(self.close)
            site.eventually(lambda: bool(self._init()), True)
            self.pid = self._init()
            self.wait_until("systemctl --quiet is-active smbd 2>&-")
            undo.pop_all()

    def _init(self):
        assert self._nspawn.poll() is None, self._console.read_text()
        inits = Path(self._cgroup).glob("payload/init.scope/cgroup.procs")
        return "".join(procs.read_text() for procs in inits).partition("\n")[0]

    def close(self):
        self._nspawn.kill()
        self._nspawn.wait()
        events = Path(self._cgroup, "cgroup.events")
        site.eventually(lambda: "populated 0" in events.read_text(), True)
        output("find", self._cgroup, "-type", "d", "-delete")

    def attempt(self, script, text=""):
        command = ["nsenter", f"--target={self.pid}", "--all", "env", "-i", "-C", "/root"]
        command += [*_ENVIRONMENT, "bash", "-e", "-o", "pipefail", "-c", script]
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=240)

    def run(self, script, text=""):
        """The output of a bash script that must succeed."""
        done = self.attempt(script, text)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.log()}"
        return done.stdout

    def wait_until(self, condition):
        self.run(f"until {condition}; do [ $SECONDS -lt 90 ]; sleep .1; done")

    def log(self):
        return self.attempt("journalctl --sync; journalctl -o cat -u 'abegate*'").stdout

    def receive(self, source, path):
        """The file becomes root's alone."""
        self.run(f"base64 -d | install -m 600 /dev/stdin {path}", output("base64", source))


class Desk(kernel.Guest):
    """A client on the network of a `Debian`, which it knows as `files`."""

    modules = (*kernel.MODULES, "autofs4")

    def __init__(self, server, scratch):
        files = account_files({name: site.user(name) for name in site.PEOPLE})
        files["etc/profile"] += f"ip address flush dev eth0; ip address add {CLIENT}/24 dev eth0\n"
        files["etc/profile"] += "ln -s /proc/mounts /etc/mtab\n"
        files["etc/hosts"] = f"{SERVER} files\n"
        files["etc/group"] = "root:x:0:\n"
        files["etc/nsswitch.conf"] = "hosts: files\nautomount: files\n"
        for name in ("netconfig", "protocols", "services", "auto.master", "autofs.conf"):
            files[f"etc/{name}"] = Path("/etc", name).read_text()
        with joined_network(server.pid):
            super().__init__(scratch, files)

    def _network(self):
        return "tap,ifname=desk,script=no,downscript=no"


@contextmanager
def joined_network(pid):
    """Processes that this thread starts meanwhile are on that one's network."""
    with Path("/proc/thread-self/ns/net").open() as ours, Path(f"/proc/{pid}/ns/net").open() as it:
        join(it)
        try:
            yield
        finally:
            join(ours)
