"""Programs notice nothing of faults that cost no lock, but for a pause."""

import time
from contextlib import closing
from random import Random

import pytest

from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.cutting_relay import AFTER
from tests.lab.fault_site import FaultSite

pytestmark = pytest.mark.slow

ROUNDS = """n=0
until [ -e /job/enough ]; do
    n=$((n + 1)); mkdir d; dd if=/job/sample of=d/new conv=excl,fsync bs=1M status=none
    mv d/new kept$n; rmdir d
done; echo $n"""


@pytest.fixture
def lab(scratch):
    with closing(FaultSite(scratch(), lease_seconds=90)) as lab:
        yield lab


def test_a_script_runs_on_through_cuts_and_outages(lab, inside):
    def completes_a_round():
        goal = f"kept{len(list(disk.glob('kept*'))) + 1}"
        site.eventually(lambda: (disk / goal).exists() or shell.guest.has_ended(), True, 90)
        assert not shell.guest.has_ended(), shell.guest.finish()

    with lab.admin() as admin:
        admin.make_directory("/abe/d", admin.acl("alice:m", flags=INHERITABLE))
    shell, disk = inside("/main/d", gateway=lab.nfs_relay), lab.samba.root / "abe/d"
    (shell.guest.job / "sample").write_bytes(sample := Random(0).randbytes(100_000))
    shell.start("alice", ROUNDS)
    cuts = [(lab.smb_relay, kind) for kind in ("finish", "WRITE", "FLUSH", "rename", "remove")]
    for relay, kind in (*cuts, (lab.nfs_relay, None)):
        completes_a_round()
        assert relay.cut(kind, AFTER).ended.wait(60), shell.guest.so_far()
    for outage in (lab.disk_full, lab.policy_down):
        completes_a_round()
        with outage():
            time.sleep(0.5)
    completes_a_round()
    (shell.guest.job / "enough").touch()
    expected = {f"kept{n + 1}": sample for n in range(int(shell.guest.finish()))}
    assert {file.name: file.read_bytes() for file in disk.iterdir()} == expected
