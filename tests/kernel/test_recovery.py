"""What programs see when the gateway or the SMB server is killed."""

import ctypes
import hashlib
import random
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from gateway.acl import rights
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import fails_with

pytestmark = pytest.mark.slow

CLONE_NEWUTS = 0x04000000
LARGE = 32 * 2**20


def restart_on_another_host(gateway):
    def restart():
        # Only this thread and its children get the new name.
        assert ctypes.CDLL(None).unshare(CLONE_NEWUTS) == 0
        socket.sethostname("another-host")
        gateway.restart()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(restart).result()


def test_a_shell_its_flock_and_an_execute_bit_outlast_restarts(inside, admin, team, start_gateway):
    # A grace period that did not end with the last reclaim would outlast the test.
    gateway = start_gateway(site.export(admin.samba, "abe"), nfs={"lease_seconds": 3600})
    shell = inside(team, gateway=gateway)
    shell.start(
        "alice",
        """mkdir -p a/b; cd a/b; printf '#!/bin/sh\\necho ran\\n' >s; chmod +x s
        exec 3>f; flock 3
        look() { ./s; echo $(ls) $(stat --cached=never -c %i:%a . f s); echo line >&3; sync f; }
        look; pause restart0; look; pause check0; pause restart1; look; pause check1""",
    )
    file = f"{team}/a/b/f"
    for n, restart in enumerate((site.Gateway.restart, restart_on_another_host)):
        with shell.guest.paused(f"restart{n}"):
            restart(gateway)
        with shell.guest.paused(f"check{n}"):
            with admin.opened(file, rights.READ | rights.WRITE) as opened:
                assert not admin.try_lock(opened, 0, 1)
            bob = gateway.client("bob")
            stateid = bob.open(file, opens.SHARE_BOTH)
            with fails_with(Status.DENIED):
                bob.lock(file, stateid, 0, 1)
            bob.close(file, stateid)
    said = shell.guest.finish().splitlines()
    assert said == 3 * ["ran", said[1]]
    assert said[1].startswith("f s ")
    assert admin.on_disk(file).read_text() == 3 * "line\n"


@pytest.fixture
def own_samba(start_samba):
    samba = start_samba(shares={"abe": site.SHARES["abe"]})
    with closing(Admin(samba)) as admin:
        admin.make_directory("/abe/d", admin.acl("staff:m", flags=INHERITABLE))
    return samba


def copy_despite(shell, target, crash):
    """Crash in the middle of a copy, which must then be right or have failed; then copy again."""
    data = random.Random(4).randbytes(LARGE)
    (shell.guest.job / "large").write_bytes(data)
    # When a new verifier makes Linux write again, fsync waits for that and close does not.
    copy = f"dd if=/job/large of={target.name} bs=1M conv=fsync status=none"
    shell.start("alice", f"try {copy}")
    while not (target.exists() and target.stat().st_size > LARGE // 4):
        assert not shell.guest.has_ended(within=0.002), shell.guest.finish()
    crash()
    said = shell.guest.finish()
    print(f"the copy said: {said}")
    if said != "ok\n":
        assert said == "Input/output error\n"
        shell.run("alice", copy)
    assert hashlib.sha256(target.read_bytes()).digest() == hashlib.sha256(data).digest()


def test_killing_the_gateway_during_a_copy(inside, admin, team, start_gateway):
    gateway = start_gateway(site.export(admin.samba, "abe"))
    target = admin.on_disk(f"{team}/copy")

    def crash():
        gateway.server.kill()
        assert target.stat().st_size < LARGE
        gateway.server.start()

    copy_despite(inside(team, gateway=gateway), target, crash)


def test_killing_smbd_during_a_copy(own_samba, inside, start_gateway):
    gateway = start_gateway(site.export(own_samba, "abe"))
    target = own_samba.root / "abe/d/copy"

    def crash():
        # Finding Samba's processes takes longer than the rest of the copy would.
        gateway.server.process.send_signal(signal.SIGSTOP)
        own_samba.stop()
        gateway.server.process.send_signal(signal.SIGCONT)
        size = target.stat().st_size
        assert size < LARGE
        # Linux commits only after its last write, so a power cut could have lost all of this.
        target.write_bytes(bytes(size))
        own_samba.start()

    copy_despite(inside("/abe/d", gateway=gateway), target, crash)


def test_a_lock_that_went_with_smbd_is_reported_lost(own_samba, inside, start_gateway):
    shell = inside("/abe/d", gateway=start_gateway(site.export(own_samba, "abe")))
    shell.start(
        "alice",
        """put() { echo $1 | dd conv=fsync status=none >&$2; }
        exec 3>locked 4>plain; flock 3; put before 3; put before 4; pause crash
        try put after 3; try put after 4; exec 3>&-
        exec 3>>locked; flock -n 3; try put again 3""",
    )
    with shell.guest.paused("crash"):
        own_samba.stop()
        own_samba.start()
    assert shell.guest.finish().splitlines() == ["Input/output error", "ok", "ok"]
    found = {file.name: file.read_text() for file in (own_samba.root / "abe/d").iterdir()}
    assert found == {"locked": "before\nagain\n", "plain": "before\nafter\n"}
    # The client has got over it, and does not go through its open files again and again.
    recoveries = shell.calls("TEST_STATEID")
    assert shell.run("alice", "exec 3<plain; sync locked; ls; cat locked").endswith("again\n")
    assert shell.calls("TEST_STATEID") == recoveries


def test_a_restart_after_a_lost_lock_costs_no_other(own_samba, inside, start_gateway):
    gateway = start_gateway(site.export(own_samba, "abe"))
    shell = inside("/abe/d", gateway=gateway)
    shell.start(
        "alice",
        """put() { echo $1 | dd conv=fsync status=none >&$2; }
        exec 3>lost; flock 3; pause crash; exec 4>kept; flock 4; pause restart
        try put after 3; try put after 4""",
    )
    with shell.guest.paused("crash"):
        own_samba.stop()
        own_samba.start()
    with shell.guest.paused("restart"):
        gateway.restart()
    assert shell.guest.finish().splitlines() == ["Input/output error", "ok"]
