"""What each kind of work costs in SMB requests and policy calls. benchmarks/ has the times."""

from contextlib import closing, contextmanager

import pytest

from gateway.harness.gateway_process import GatewayProcess
from gateway.nfs.wire import data, opens
from gateway.nfs.wire.numbers import Attr
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.counting_relays import GrpcCalls, SmbRequests

pytestmark = [pytest.mark.slow, pytest.mark.as_service]

COUNT = 400


class Meter:
    def __init__(self, gateway, smb, policy):
        self.alice, self.bob = gateway.client("alice"), gateway.client("bob")
        self._smb = smb
        self._policy = policy
        for client in (self.alice, self.bob):
            client.listing("/abe")

    @contextmanager
    def __call__(self):
        """Gives a Counter of SMB commands, `round trips` and `policy calls`."""
        before = self._smb.round_trips
        with self._smb.counting() as cost, self._policy.counting() as calls:
            yield cost
        cost += {"round trips": self._smb.round_trips - before, "policy calls": calls.total()}


@pytest.fixture(scope="module")
def meter(samba, scratch):
    """The policy service runs alone, so that calls to it can be counted."""
    home, cache = scratch(), {"max_age_seconds": 3600}
    with closing(SmbRequests(samba.port)) as smb:
        export = site.export(samba, "abe") | {"share": f"smb://127.0.0.1:{smb.port}/abe"}
        service = GatewayProcess(site.write_config(home, [export], cache=cache), "policy", "serve")
        try:
            with closing(GrpcCalls(home / "state/policy.sock")) as calls:
                policy = {"connect": f"unix:{calls.socket}"}
                with closing(site.Gateway(scratch(), [export], cache=cache, policy=policy)) as one:
                    yield Meter(one, smb, calls)
        finally:
            service.stop()


@pytest.fixture
def large(admin, folder, meter):
    """Half of its files are alice's, and half bob's."""
    for number in range(COUNT):
        admin.write(f"{folder}/{number}", b"", admin.acl(("alice", "bob")[number % 2]))
    for client in (meter.alice, meter.bob):
        client.get(folder, Attr.CHANGE)
    return folder


def with_acls(client, path):
    page = client.page(path, 0, 2**20, Attr.SIZE, Attr.MODE, Attr.OWNER, Attr.ACL)
    assert page.at_end
    return {int(entry.name): client.decode(entry.attributes)[Attr.SIZE] for entry in page.entries}


def test_a_folder_is_read_once_for_everybody(admin, meter, large):
    hers, his = (dict.fromkeys(range(first, COUNT, 2), 0) for first in (0, 1))
    with meter() as cold:
        assert with_acls(meter.alice, large) == hers
    assert COUNT <= cold["CREATE"] <= COUNT + 3
    assert cold["round trips"] <= COUNT // 8 + 30  # With two sign-ins.
    assert 1 <= cold["policy calls"] <= 3

    with meter() as warm:
        assert with_acls(meter.alice, large) == hers
    assert not warm

    with meter() as second:
        assert with_acls(meter.bob, large) == his
    assert not {"CREATE", "QUERY_DIRECTORY", "QUERY_INFO"} & set(second)  # Only his SID is new.
    assert second["policy calls"] <= 2

    with meter() as changed:
        admin.write(f"{large}/2", b"new")
        site.eventually(lambda: with_acls(meter.alice, large), hers | {2: 3})
    assert 1 <= changed["CREATE"] <= 10  # Samba reports a write in several steps.


def test_reading_costs_one_request_for_each_of_the_clients(admin, meter, folder):
    content = bytes(range(256)) * 4096 * 8
    admin.write(f"{folder}/f", content, admin.acl("alice"))
    handle = meter.alice.handle(f"{folder}/f")
    meter.alice.close(handle, meter.alice.open(handle))
    with meter() as cost:
        assert meter.alice.contents(handle) == content
    assert cost["READ"] == 8
    assert cost["round trips"] <= 8 + 3
    assert not cost["policy calls"]


def test_writing_is_flushed_once(admin, meter, new_folder):
    path = new_folder("abe", "staff:m", flags=INHERITABLE) + "/f"
    stateid, handle = meter.alice.create(path), meter.alice.handle(path)
    with meter() as cost:
        for step in range(8):
            meter.alice.write(handle, stateid, bytes(2**20), step * 2**20, data.UNSTABLE)
        meter.alice.commit(handle)
        meter.alice.close(handle, stateid)
    assert cost == {"WRITE": 8, "FLUSH": 1, "CLOSE": 1, "round trips": 10}


def test_creating_a_file(admin, meter, new_folder):
    folder, files = new_folder("abe", "staff:m", flags=INHERITABLE), 20
    meter.alice.put(f"{folder}/first", b"text")
    with meter() as cost:
        for number in range(files):
            meter.alice.put(f"{folder}/{number}", b"text")
    assert (cost["WRITE"], cost["FLUSH"], cost["policy calls"]) == (files, files, 0)
    assert cost["round trips"] <= 14 * files


@pytest.mark.parametrize(("before", "flushes"), [(b"", 0), (b"text", 1)])
def test_a_truncation_is_flushed_unless_nothing_was_ever_there(
    admin, meter, new_folder, before, flushes
):
    path = new_folder("abe", "staff:m", flags=INHERITABLE) + "/f"
    stateid = meter.alice.create(path, access=opens.SHARE_WRITE)
    admin.on_disk(path).write_bytes(before)
    with meter() as cost:
        meter.alice.set(path, {Attr.SIZE: 0}, stateid)
    assert (cost["FLUSH"], admin.on_disk(path).read_bytes()) == (flushes, b"")
    meter.alice.close(path, stateid)
