import pytest

from gateway.acl import rights
from gateway.api import admin_pb2 as pb
from gateway.nfs.wire import locks, opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.nfs import Client, outcome

pytestmark = pytest.mark.slow

ALICE, BOB = site.UIDS["alice"], site.UIDS["bob"]


@pytest.fixture
def machine(request, gateway):
    """The users of one NFS client, which is named after the test."""
    session = gateway.connect()
    session.establish(request.node.name.encode())
    session.finish_reclaim()
    return {name: Client(session, site.user(name)) for name in ("alice", "bob", "root")}


@pytest.fixture
def report(request, abegate):
    def current():
        clients = abegate.stub.ListClients(pb.ListClientsRequest()).clients
        return next((client for client in clients if client.name == request.node.name), None)

    return current


@pytest.fixture
def path(admin, folder):
    admin.write(f"{folder}/file", b"0123456789", admin.acl("staff:m"))
    return f"{folder}/file"


def mounts(client):
    return [(mount.export, mount.private, list(mount.uids)) for mount in client.mounts]


def test_mounts_and_their_users(machine, report):
    assert (report().address, mounts(report())) == ("127.0.0.1", [])
    machine["root"].handle("/abe")
    machine["alice"].listing("/abe")
    machine["bob"].listing("/plain")
    machine["bob"].listing("/by-user/bob/abe")
    machine["alice"].listing("/by-user/alice/abe")
    assert mounts(report()) == [
        ("/abe", False, [ALICE]),
        ("/abe", True, [ALICE, BOB]),
        ("/plain", False, [BOB]),
    ]
    assert not report().several_users
    machine["bob"].listing("/abe")
    assert report().several_users


@pytest.mark.parametrize("how", ["getattr", "readdir"])
def test_asking_for_88_is_noted(machine, report, folder, how):
    alice = machine["alice"]
    alice.attributes(folder, Attr.SUPPORTED_ATTRS, Attr.UNCACHEABLE_FILE_DATA)
    alice.listing(folder)
    assert not report().asked_for_88
    if how == "getattr":
        alice.get(folder, Attr.UNCACHEABLE_DIRENT_METADATA)
    else:
        alice.page(folder, 0, 4096, Attr.UNCACHEABLE_DIRENT_METADATA)
    assert report().asked_for_88


def test_opens_and_locks(abegate, machine, report, path):
    alice, handle = machine["alice"], machine["alice"].handle(path)
    stateid = alice.open(handle, opens.SHARE_BOTH, deny=opens.SHARE_WRITE)
    first = alice.lock(handle, stateid, 2, 3)
    second = alice.lock(handle, stateid, 8, locks.TO_THE_END, locks.READ, owner=b"other")
    assert list(report().opens) == [
        pb.OpenFile(path=path, uids=[ALICE], access="read,write", deny="write")
    ]
    assert list(report().locks) == [
        pb.Lock(path=path, offset=2, length=3, exclusive=True),
        pb.Lock(path=path, offset=8, length=0),
    ]
    said = abegate("clients")
    for words in (report().id, "exclusive, bytes 2 to 4", "shared, bytes 8 to end", "denies write"):
        assert words in said
    alice.unlock(handle, first, 2, 3)
    alice.unlock(handle, second, 8, locks.TO_THE_END)
    alice.close(handle, stateid)
    assert (len(report().opens), len(report().locks)) == (0, 0)


def test_an_open_file_is_followed_and_outlives_its_name(machine, report, new_folder):
    alice, folder = machine["alice"], new_folder(acl="everyone:f")
    stateid, handle = alice.create(f"{folder}/old"), alice.handle(f"{folder}/old")
    alice.rename(f"{folder}/old", f"{folder}/new")
    assert [held.path for held in report().opens] == [f"{folder}/new"]
    alice.remove(f"{folder}/new")
    assert len(report().opens) == 1
    alice.close(handle, stateid)


def test_eviction_frees_what_the_client_held(abegate, admin, gateway, machine, report, bob, path):
    alice, bystander = machine["alice"], bob.open(path)
    with admin.opened(path, rights.READ) as over_smb:
        alice.lock(path, alice.open(path, opens.SHARE_BOTH, deny=opens.SHARE_WRITE), 0, 5)
        assert not admin.try_lock(over_smb, 0, 5)
        evicted = report().id
        assert "1 opens and 1 locks" in abegate(f"clients --evict {evicted}")
        assert admin.try_lock(over_smb, 0, 5)
    assert report() is None
    assert outcome(alice.handle, path) is Status.BADSESSION
    assert bob.read(path, bystander) == b"0123456789"
    bob.close(path, bystander)
    gateway.client("alice").put(path, b"again")
    event = abegate.events("changed")[-1]
    assert (event["action"], event["before"]["id"]) == ("client evict", evicted)
