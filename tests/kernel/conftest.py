import itertools
import re
import shlex
import textwrap
from contextlib import ExitStack, closing

import pytest

from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.kernel import Guest
from tests.lab.lease import Lease

_numbers = itertools.count()

TRY = """try() { local said; said=$("$@" 2>&1) && echo ok || echo "${said##*: }"; }\n"""


def _guest_files():
    accounts = {"root": 0, **site.UIDS}
    shell = ""
    for name in site.PEOPLE:
        uid, gids = site.user(name)
        shell += f'{name}() {{ HOME=/tmp/{name} as_user {uid} {",".join(map(str, gids))} "$@"; }}\n'
        shell += f"install -d -o {uid} /tmp/{name}; export -f {name}\n"
    return {
        "etc/passwd": "".join(f"{n}:x:{i}:{i}::/tmp/{n}:/bin/sh\n" for n, i in accounts.items()),
        "etc/profile": shell,
    }


@pytest.fixture(scope="session")
def booted(scratch, shared_gateway):
    """The guests started so far: one, unless a test left it hanging."""
    guests = []
    yield guests
    for guest in guests:
        guest.stop()


@pytest.fixture
def guest(booted, scratch):
    """In its scripts `alice COMMAND` runs a command as alice, and so on."""
    if not booted or not booted[-1].is_alive:
        booted.append(Guest(scratch(), _guest_files()))
    return booted[-1]


@pytest.fixture
def mount(guest, shared_gateway, start_gateway):
    """Mounts a path, and returns where. It is unmounted before any gateway stops."""
    mounted = []

    def mount(path, gateway=shared_gateway, options="vers=4.2"):
        where = f"/mnt/{next(_numbers)}"
        guest.run(guest.mount_command(gateway.port, path, where, options))
        mounted.append(where)
        return where

    yield mount
    if guest.is_busy:  # The test failed with its script still running.
        guest.stop()
    if mounted and guest.is_alive:
        # Some tests unmount by themselves.
        guest.run(f"umount -l {' '.join(mounted)} || :")


@pytest.fixture
def inside(guest, mount):
    """Mounts a path's export, and returns a function that runs scripts at that path."""

    def inside(path, **how):
        _, share, *rest = path.split("/")
        where = "/".join([mount(f"/{share}", **how), *rest])
        return Shell(guest, where)

    return inside


@pytest.fixture
def team(new_folder):
    """A folder where alice and bob have Modify rights, on it and on all that is made in it."""
    return new_folder("abe", "staff:m", flags=INHERITABLE)


@pytest.fixture
def lease(samba):
    """Takes a full lease on a file, as Windows does on whatever it opens."""
    with ExitStack() as stack:
        yield lambda path: stack.enter_context(closing(Lease(samba, path)))


class Shell:
    def __init__(self, guest, where):
        self.guest = guest
        self.where = where
        self.mount_point = "/".join(where.split("/")[:3])

    def __call__(self, script):
        """`$D` is the path. Root is squashed, so it cannot go there itself."""
        return self.guest.run(f"D={self.where}\n{script}")

    def start(self, name, script):
        """`try COMMAND` prints ok, or else the end of the command's complaint."""
        quoted = (TRY + script).replace("'", "'\\''")
        self.guest.start(f"{name} bash -e -o pipefail -c 'cd {self.where}\n{quoted}'")

    def run(self, name, script):
        self.start(name, script)
        return self.guest.finish()

    def start_python(self, name, program):
        """For system calls that no tool makes. It takes a second or two to start."""
        self.start(name, f"python3 -I -S -c {shlex.quote(textwrap.dedent(program))}")

    def python(self, name, program):
        self.start_python(name, program)
        return self.guest.finish()

    def calls(self, operation):
        """How often the kernel has sent an NFS operation for this mount."""
        stats = self.guest.run("cat /proc/self/mountstats").partition(f" on {self.mount_point} ")[2]
        return int(re.search(rf"\s{operation}: (\d+)", stats)[1])
