"""A program writes under a lock while keepalived, with the example's file, moves its address."""

import hashlib
import time
from contextlib import closing
from random import Random

import pytest

from gateway.acl import rights
from gateway.nfs.wire.numbers import Status
from gateway.nfs.wire.opens import SHARE_BOTH
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.failover import SERVICE_ADDRESS, Cluster
from tests.lab.nfs import outcome
from tests.lab.shell import Shell

pytestmark = pytest.mark.slow

SAMPLE = Random(0).randbytes(300_000)
PROGRAM = """exec 3>{name}; flock 3; n=0
until [ -e /job/{name}.enough ]; do
    cat /job/sample >&3; echo $((n += 1)) >&3
    dd if=/dev/null conv=fsync status=none >&3
done
echo $n; pause {name}"""


@pytest.fixture(scope="module")
def cluster(scratch):
    with closing(Cluster(scratch)) as cluster:
        cluster.admin.make_directory("/abe/d", cluster.admin.acl("staff:m", flags=INHERITABLE))
        (cluster.guest.job / "sample").write_bytes(SAMPLE)
        cluster.roles()
        options = f"vers=4.2,addr={SERVICE_ADDRESS},clientaddr=192.0.2.15"
        cluster.guest.run(f"mount -i -t nfs4 -o {options} {SERVICE_ADDRESS}:/abe /mnt")
        yield cluster


class Run:
    """All along, a client of the other gateway's own address tries for the lock."""

    def __init__(self, cluster, name):
        self.active, self.standby = cluster.roles()
        self._cluster, self._name, self._path = cluster, name, f"/abe/d/{name}"
        self._disk = cluster.admin.on_disk(self._path)
        Shell(cluster.guest, "/mnt/d").start("alice", PROGRAM.format(name=name))
        site.eventually(lambda: self._size() > 0, True)
        self._rival = cluster.client("bob", self.standby.address)
        self._handle = self._rival.handle(self._path)
        self._opened = self._rival.open(self._handle, SHARE_BOTH)

    def goes_on(self):
        """Gives the longest pause."""
        size, since, pause = self._size(), time.monotonic(), 0
        goal = size + 5 * len(SAMPLE)
        while size < goal:
            assert self._try_lock() is Status.DENIED
            assert not self._cluster.guest.has_ended(0.01), self._cluster.guest.finish()
            pause = max(pause, time.monotonic() - since)
            assert pause < 120, self.standby.gateway.log
            if (now := self._size()) > size:
                size, since = now, time.monotonic()
        return pause

    def ends_well(self):
        guest, admin = self._cluster.guest, self._cluster.admin
        (guest.job / f"{self._name}.enough").touch()
        with guest.paused(self._name):
            assert self._try_lock() is Status.DENIED
            with admin.opened(self._path, rights.READ | rights.WRITE) as opened:
                assert not admin.try_lock(opened, 0, 1)
        expected = b"".join(b"%s%d\n" % (SAMPLE, n + 1) for n in range(int(guest.finish())))
        assert hashlib.sha256(self._disk.read_bytes()).digest() == hashlib.sha256(expected).digest()
        site.eventually(lambda: isinstance(self._try_lock(), Status), False)
        self._rival.close(self._handle, self._opened)

    def _try_lock(self):
        return outcome(self._rival.lock, self._handle, self._opened, 0, 1)

    def _size(self):
        return self._disk.stat().st_size if self._disk.exists() else 0


def test_the_gateway_is_killed(cluster):
    run = Run(cluster, "killed")
    run.active.gateway.server.kill()
    print(f"killed: a pause of {run.goes_on():.1f} s")
    assert run.standby.has_address
    run.active.start_gateway()
    run.ends_well()


def test_the_gateway_is_cut_off_and_comes_back(cluster):
    run = Run(cluster, "cut")
    run.active.cut_off()
    print(f"cut off: a pause of {run.goes_on():.1f} s")
    assert run.standby.has_address
    run.active.plug_in()
    site.eventually(lambda: "taken this one for dead" in run.active.gateway.log, True)
    cluster.roles()
    run.goes_on()
    run.ends_well()


def test_the_address_is_moved_from_a_gateway_that_is_well(cluster):
    run = Run(cluster, "moved")
    before = len(run.active.gateway.log)
    run.active.stop_keepalived()
    print(f"moved: a pause of {run.goes_on():.1f} s")
    said = run.active.gateway.log[before:]
    assert f"let go of {SERVICE_ADDRESS}:2049" in said
    assert "for dead" not in said
    run.active.start_keepalived()
    run.ends_well()
