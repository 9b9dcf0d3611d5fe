"""Running what a Containerfile says on lab machines, since the tests have no container engine.

The host's Debian stands in for the base image. So the steps that download are not run: the
packages that they name must be on the host, and are taken from there.
"""

import importlib.metadata
import itertools
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from tests.lab import site
from tests.lab.machines import Machine, Network
from tests.lab.nfs import Session

ROOT = Path(__file__).parents[2]
CONTAINER = ROOT / "deploy/container"
_PATH = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
_low_ports = itertools.cycle(range(665, 1024))
_BASE_IMAGE = """
cp /usr/share/base-passwd/passwd.master /etc/passwd
cp /usr/share/base-passwd/group.master /etc/group
rm -f /etc/shadow /etc/gshadow
for folder in /opt /srv; do
    mkdir -p {disk}$folder {disk}/work$folder
    mount -t overlay -o lowerdir=$folder,upperdir={disk}$folder,workdir={disk}/work$folder x $folder
done
"""


def stages(containerfile):
    """Each is a list of instructions and their arguments."""
    text = re.sub(r"(?m)^#.*\n|\\\n", "", containerfile.read_text())
    parts = re.split(r"(?m)^FROM .*\n", text)[1:]
    return [[line.split(maxsplit=1) for line in part.split("\n") if line] for part in parts]


class Switch:
    """A closed network. `host` is on it too, at the address given."""

    def __init__(self, scratch, address, names):
        self._scratch, self._numbers, self.stack = scratch, itertools.count(), ExitStack()
        lines = (f"{at} {name}\n" for name, at in {"localhost": "127.0.0.1", **names}.items())
        self._files = {"/etc/hosts": "".join(lines)}
        self.host = self._machine("host", address)
        self.host.run("ip link add name switch type bridge; ip link set switch up")
        self.host.run(f"ip address add {address}/24 dev switch")

    def plug_in(self, name, address):
        """Unlike those of one Network, the machine has its ports to itself."""
        machine, port = self._machine(name, address), f"port{next(self._numbers)}"
        with self.host.network.entered():
            peer = f"peer name eth0 netns {machine.network.pid}"
            command = f"ip link add {port} up master switch type veth {peer}"
            subprocess.run(command.split(), check=True, env=_PATH)
        machine.run(f"ip link set eth0 up; ip address add {address}/24 dev eth0")
        return machine

    def _machine(self, name, address):
        site.make_reachable(disk := self._scratch())
        network = self.stack.enter_context(closing(Network(disk / "network", self._files)))
        machine = self.stack.enter_context(closing(Machine(network, disk / name, name, address)))
        machine.network = network
        return machine

    def close(self):
        self.stack.close()


class Container:
    """One stage, carried out on a machine. `built` is the Container of the stage before."""

    def __init__(self, machine, stage, context, built=None):
        self.machine, self.settings = machine, {"WORKDIR": "/", "USER": "0:0", "ENTRYPOINT": "[]"}
        self.environment = dict(_PATH)
        self.capabilities, self.log = [], machine.disk / "output"
        machine.run(_BASE_IMAGE.format(disk=machine.disk))
        for instruction, text in stage:
            if instruction == "RUN":
                self._build(text)
            elif instruction == "COPY":
                self._copy(text.split(), context, built)
            elif instruction == "ENV":
                self.environment.update([text.split("=")])
            else:
                self.settings[instruction] = text

    def _in_workdir(self, script):
        folder, path = self.settings["WORKDIR"], self.environment["PATH"]
        self.machine.run(f"mkdir -p {folder}; cd {folder}; export PATH={path}; {script}")

    def _build(self, script):
        if packages := re.search(r"apt-get install [^&]*recommends ([^&]+)", script):
            self._in_workdir(f"dpkg --status {packages[1]}")
        elif "--require-hashes" in script:
            self._in_workdir(f"ln -s {sys.prefix} tools")
        else:
            self._in_workdir(script)

    def _copy(self, words, context, built):
        *sources, target = words
        if sources[0].startswith("--from="):
            self._in_workdir(f"mkdir {target}; mount -rB {built.machine.path(sources[1])} {target}")
            return
        paths = " ".join(str(context / source) for source in sources)
        self._in_workdir(f'mkdir -p "$(dirname {target}.)"; cp -r {paths} {target}')

    def mount(self, source, target, options="ro"):
        make = f"mkdir -p {target}" if source.is_dir() else f"install -D /dev/null {target}"
        self.machine.run(f"{make}; mount --bind -o {options} {source} {target}")

    def make_read_only(self):
        """The rest is closed to a user who is not root."""
        self.machine.run("for f in /dev/shm /var/tmp /tmp; do mount --bind -o ro $f $f; done")

    def _confined(self, command):
        uid, gid = self.settings["USER"].split(":")
        kept = "".join(f",+{name.lower()}" for name in self.capabilities)
        limits = f"--reuid={uid} --regid={gid} --clear-groups --no-new-privs"
        variables = map("=".join, self.environment.items())
        inside = shlex.join(["env", "-i", "-C", self.settings["WORKDIR"], *variables, *command])
        return f"exec setpriv {limits} --bounding-set=-all{kept} {inside}"

    def attempt(self, *command):
        return self.machine.attempt(self._confined(command))

    def is_healthy(self):
        command = json.loads(self.settings["HEALTHCHECK"].partition("CMD")[2])
        return self.attempt(*command).returncode == 0

    def start(self, is_up, arguments=None):
        arguments = arguments or json.loads(self.settings["CMD"])
        script = self._confined(json.loads(self.settings["ENTRYPOINT"]) + arguments)
        with self.log.open("a") as log:
            self.process = self.machine.start(
                script, stdout=log, stderr=log, start_new_session=True
            )
        site.eventually(lambda: self.process.poll() is not None or is_up(), True, 90)
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait()

    @contextmanager
    def running(self, is_up, arguments=None):
        try:
            self.start(is_up, arguments)
            yield self
        finally:
            self.stop()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()


def build_context(folder):
    """What the ignore file lets through."""
    patterns = (CONTAINER / "Containerfile.dockerignore").read_text()
    for name in re.findall(r"(?m)^!(.+)", patterns):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    return folder


def add_locked_packages(lock, environment):
    """Copies them from the tests' own environment, which has other packages too."""
    (target,) = environment.glob("lib/*/site-packages")
    for name, version in re.findall(r"(?m)^([\w.-]+)==(\S+)", lock.read_text()):
        package = importlib.metadata.distribution(name)
        assert package.version == version, f"{name} differs in {lock.name}; run scripts/lock"
        for file in package.files:
            if ".." not in file.parts and file.locate().exists():
                (target / file).parent.mkdir(parents=True, exist_ok=True)
                try:
                    (target / file).hardlink_to(file.locate())
                except OSError:
                    shutil.copy2(file.locate(), target / file)


@contextmanager
def nfs_session(machine, server, is_privileged=True, owner=b"", reclaims=False):
    with machine.network.entered():
        source = ("", next(_low_ports) if is_privileged else 0)
        connection = socket.create_connection((server, 2049), source_address=source)
    with closing(Session(connection)) as session:
        session.establish(owner)
        if not reclaims:
            session.finish_reclaim()
        yield session
