"""Each fault, under a workload whose clients check all that they get."""

from contextlib import closing
from random import Random

import pytest

from tests.lab.cutting import AFTER, BEFORE, SmbRelay
from tests.lab.faults import Faults
from tests.lab.rig import Rig
from tests.lab.workload import Workload

pytestmark = pytest.mark.slow

MISREPORTED, LOST = "changes made but reported as failed", "locks reported lost"


@pytest.fixture(scope="module")
def rig(scratch):
    with closing(Rig(scratch(), lease_seconds=2)) as rig:
        yield rig


@pytest.fixture
def work(rig):
    with Workload(rig, clients=5) as work:
        work.until(lambda: all(writer.lock for writer in work.writers), "locks")
        work.until(lambda: work.counts["locks that held"] and work.counts["refusals"], "probes")
        yield work
    print(work.counts)


@pytest.fixture
def faults(rig, work):
    return Faults(rig, work, Random(0))


@pytest.mark.parametrize("fault", ["smbd_killed", "smbd_restarted", "smbd_frozen_for_long"])
def test_locks_that_went_with_the_smb_server_are_reported_lost(work, faults, fault):
    getattr(faults, fault)()
    work.until(lambda: all(writer.counts[LOST] for writer in work.main), "word of the locks")
    assert not any(writer.counts[LOST] for writer in work.spare)


@pytest.mark.parametrize(
    "fault",
    [
        "smbd_frozen_briefly",
        "nfs_connections_cut",
        "policy_service_down",
        "state_disk_full",
        "database_damaged",
        "client_vanishes",
        "notifications_lost",
        "notifications_overflow",
    ],
)
def test_other_faults_cost_no_lock(work, faults, fault):
    getattr(faults, fault)()
    assert (work.counts[LOST], work.counts["locks taken over SMB"]) == (0, 0)


@pytest.mark.parametrize("when", [BEFORE, AFTER])
def test_the_smb_connection_is_cut_at_each_kind_of_request(work, faults, when):
    for kind in SmbRelay.KINDS:
        faults.smb_connection_cut(kind, when)
    assert work.counts[LOST]


def test_a_killed_gateway_gives_locks_back(work, faults):
    faults.gateway_killed()
    assert work.counts["locks reclaimed"]
