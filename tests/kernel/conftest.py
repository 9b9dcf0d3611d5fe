import itertools
from contextlib import ExitStack, closing

import pytest

from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.kernel import Guest
from tests.lab.lease import Lease
from tests.lab.shell import Shell, account_files

_numbers = itertools.count()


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
        booted.append(
            Guest(scratch(), account_files({name: site.user(name) for name in site.UIDS}))
        )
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
