"""SIGHUP, with clients that stay connected throughout."""

import os
from contextlib import closing

import pytest

from gateway.common import dos
from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.nfs_session import User
from gateway.harness.samba import SERVICE_ACCOUNT, free_port
from gateway.nfs.wire import data, opens
from gateway.nfs.wire.numbers import Attr, Status
from gateway.smb.wire.header import Command
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.console import console_of
from tests.lab.counting_relays import SmbRequests
from tests.lab.cutting_relay import Relay
from tests.lab.nfs import Client, outcome, status_of
from tests.lab.reloading import hang_up, is_locked, reload, rewrite
from tests.lab.tampering import command_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def running(samba, scratch):
    with closing(site.Gateway(scratch(), [site.export(samba, "abe")])) as gateway:
        yield gateway


@pytest.fixture
def abe(samba):
    return site.export(samba, "abe")


@pytest.fixture
def gateway(running, abe):
    reload(running, abe)
    return running


class Held:
    """A file that a client has open and locked."""

    def __init__(self, client, admin, share="abe"):
        self.client, self._admin = client, admin
        self.folder = admin.new_folder(share, "staff:m", flags=INHERITABLE)
        self.path = f"{self.folder}/f"
        admin.write(self.path, b"text")
        self.handle = client.handle(self.path)
        self.opened = client.open(self.handle, opens.SHARE_BOTH)
        self.locked = client.lock(self.handle, self.opened, 0, 1)

    def read(self):
        return outcome(self.client.read, self.handle, self.locked)

    def write(self, stable=data.FILE_SYNC):
        return status_of(self.client.write, self.handle, self.locked, b"text", 0, stable)

    @property
    def is_locked(self):
        return is_locked(self._admin, self.path)

    @property
    def is_intact(self):
        return (self.write(), self.read(), self.is_locked) == (Status.OK, b"text", True)


@pytest.fixture
def held(alice, admin):
    return Held(alice, admin)


def test_an_export_is_added(gateway, samba, abe, alice, held, new_folder):
    before = alice.get("/", Attr.CHANGE)
    assert "serving /abe, /plain on" in reload(gateway, abe, site.export(samba, "plain"))
    assert alice.listing("/") == ["abe/", "by-user/", "plain/"]
    assert alice.get("/", Attr.CHANGE) != before
    assert held.is_intact
    with console_of(gateway) as console:
        assert console.json("ls --as alice", new_folder("plain")) == []


@pytest.mark.parametrize("shared", [False, True], ids=["sqlite", "postgres"])
def test_a_removed_export_is_flushed_released_and_stale(
    request, samba, admin, abe, gateway, start_gateway, shared
):
    how = {"database": request.getfixturevalue("postgres").new_database()} if shared else {}
    gateway = start_gateway(abe, **how) if shared else gateway
    with closing(SmbRequests(samba.port)) as relay:
        plain = site.export(relay, "plain")
        reload(gateway, abe, plain, **how)
        alice = gateway.client("alice")
        kept, removed = Held(alice, admin), Held(alice, admin, "plain")
        assert removed.write(data.UNSTABLE) is Status.OK
        with relay.counting() as asked:
            reload(gateway, abe, **how)
    assert asked["FLUSH"] == 1
    assert removed.read() is Status.STALE
    assert not removed.is_locked
    assert kept.is_intact
    # Its handles are good again, and nothing is left that could stand in another's way.
    reload(gateway, abe, site.export(samba, "plain"), **how)
    assert removed.read() is Status.BAD_STATEID
    bob = gateway.client("bob")
    bob.lock(removed.handle, bob.open(removed.handle, opens.SHARE_BOTH, opens.SHARE_BOTH), 0, 1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"encript": True}, "did you mean encrypt?"),
        ({"credentials": "nowhere"}, "cannot read the credentials file"),
        ({"credentials": "wrong.cred"}, "refused the user name or password"),
        ({"share": "nope"}, "has no share named nope"),
        ({"share": "plain/nope"}, "cannot open the folder"),
        (None, "not valid TOML"),
    ],
)
def test_a_bad_file_changes_nothing(gateway, samba, abe, held, keys, cause):
    (gateway.folder / "wrong.cred").touch(0o600)
    (gateway.folder / "wrong.cred").write_text(f"username={SERVICE_ACCOUNT}\npassword=hunter2\n")
    keys = dict(keys or {})
    bad = site.export(samba, keys.pop("share", "plain"), "/bad", **keys)
    narrowed = abe | {"clients": ["127.0.0.1(ro,insecure)"], "invalid_users": ["alice"]}
    rewrite(gateway, narrowed, site.export(samba, "posix"), bad)
    if cause == "not valid TOML":
        gateway.config.write_text(gateway.config.read_text() + "[[export")
    said = hang_up(gateway.server)
    assert "ERROR not reloaded" in said
    assert cause in said
    assert "hunter2" not in said
    assert held.is_intact
    assert held.client.listing("/") == ["abe/", "by-user/"]


def test_a_server_that_is_down_only_delays_its_export(gateway, samba, abe, alice, held):
    port = free_port()
    late = site.export(samba, "plain") | {"share": f"smb://127.0.0.1:{port}/plain"}
    assert "/plain must wait" in reload(gateway, abe, late)
    assert outcome(alice.listing, "/plain") is Status.DELAY
    assert held.is_intact
    reload(gateway, abe, site.export(samba, "plain"))
    site.eventually(lambda: status_of(alice.listing, "/plain"), Status.OK)


@pytest.mark.parametrize(
    ("keys", "reading", "writing"),
    [
        ({"clients": ["127.0.0.1(ro,insecure)"]}, b"text", Status.ROFS),
        ({"clients": ["127.0.0.9(rw,insecure)"]}, Status.ACCESS, Status.ACCESS),
        ({"clients": ["127.0.0.1(rw)"]}, Status.PERM, Status.PERM),
        ({"clients": ["127.0.0.1(rw,insecure,all_squash)"]}, Status.ACCESS, Status.ACCESS),
        ({"clients": ["localhos?(ro,insecure)", "*(rw,insecure)"]}, b"text", Status.ROFS),
        ({"read_list": ["alice"]}, b"text", Status.ACCESS),
        ({"invalid_users": ["alice"]}, Status.ACCESS, Status.ACCESS),
        ({"shared_path": False}, Status.STALE, Status.STALE),
    ],
)
def test_narrowing_counts_for_open_files(gateway, abe, held, keys, reading, writing):
    reload(gateway, abe | keys)
    assert (held.read(), held.write()) == (reading, writing)
    reload(gateway, abe)
    assert held.is_intact


@pytest.mark.parametrize("acl", ["windows", "posix"])
def test_an_open_file_does_not_need_its_acl_again(gateway, abe, admin, held, acl):
    admin.remove(held.path)
    reload(gateway, abe | {"invalid_users": ["bob"], "acl": acl})
    assert (held.write(), held.read()) == (Status.OK, b"text")


def test_hide_offline_and_chmod(gateway, abe, admin, alice, held):
    folder = admin.new_folder("abe", "staff:m", flags=INHERITABLE)
    other = f"{folder}/other"
    admin.write(other, b"far")
    # No SMB client can mark a file as offline.
    os.setxattr(admin.on_disk(other), "user.DOSATTRIB", b"0x%x\0" % (dos.HIDDEN | dos.OFFLINE))
    assert (alice.listing(folder), alice.contents(other)) == (["other"], b"far")
    alice.put(own := f"{held.folder}/own", b"")
    alice.set(own, {Attr.MODE: 0o755})
    reload(gateway, abe | {"hide": ["hidden"], "offline": "deny", "chmod": "refuse"})
    assert (alice.listing(folder), alice.contents(other)) == ([], None)
    assert status_of(alice.set, own, {Attr.MODE: 0o700}) is Status.PERM
    assert held.is_intact


def test_a_stranger_is_admitted(gateway, abe, admin):
    reload(gateway, abe | {"clients": ["127.0.0.9"]})
    stranger = gateway.client("alice")
    assert stranger.listing("/abe") is None
    reload(gateway, abe)
    assert outcome(stranger.listing, "/abe") is Status.BADSESSION
    stranger.session.establish()
    stranger.session.finish_reclaim()
    assert Held(stranger, admin).is_intact


def test_another_share_at_the_same_path(gateway, samba, alice, held, new_folder):
    name = new_folder("plain").rpartition("/")[2]
    reload(gateway, site.export(samba, "plain", "/abe"))
    assert (held.read(), held.is_locked) == (Status.STALE, False)
    assert alice.listing(f"/abe/{name}") == []


class Eavesdropper(Relay):
    def __init__(self, port):
        self.magics = []
        super().__init__(port)

    def pass_reply(self, send, reply):
        if command_of(reply[4:]) != Command.OPLOCK_BREAK:  # It names no file, and is no reply.
            self.magics.append(reply[4:8])
        send(reply)


def test_another_address_loses_locks_but_encryption_does_not(gateway, samba, admin, alice, held):
    with closing(Eavesdropper(samba.port)) as relay:
        reload(gateway, site.export(relay, "abe"))
        assert held.read() is Status.ADMIN_REVOKED
        site.eventually(lambda: outcome(alice.read, held.handle, held.opened), b"text")
        site.eventually(lambda: status_of(alice.listing, "/abe"), Status.OK)
        held = Held(alice, admin)
        assert alice.listing(held.folder) == ["f"]
        assert set(relay.magics) == {b"\xfeSMB"}
        reload(gateway, site.export(relay, "abe", encrypt=True))
        assert alice.listing(held.folder) == ["f"]  # The watches sign in again.
        relay.magics.clear()
        admin.write(f"{held.folder}/g", b"")
        site.eventually(lambda: alice.listing(held.folder), ["f", "g"])
        assert held.is_intact
        assert set(relay.magics) == {b"\xfdSMB"}


def test_keys_that_need_a_restart_are_named(gateway, abe, held):
    url, listen = "postgresql://me:hunter2@127.0.0.1/db", f"127.0.0.1:{free_port()}"
    said = reload(gateway, abe, database=url, nfs={"listen": listen}, cache={"max_folders": 99})
    assert "until a restart: database, nfs.listen, cache.max_folders\n" in said
    assert "hunter2" not in said
    assert held.is_intact


def test_a_new_password_serves_every_later_connection(start_samba, gateway):
    samba = start_samba(shares={"abe": site.SHARES["abe"]})
    export = site.export(samba, "abe")
    reload(gateway, site.export(samba, "abe", "/other"))
    reload(gateway, export)
    with closing(Admin(samba)) as admin:
        held = Held(gateway.client("alice"), admin)
        samba.run("pdbedit", "-a", "-t", "-u", SERVICE_ACCOUNT, text="new\nnew\n")
        reload(gateway, export, password="new")
        assert held.is_intact
        samba.stop()
        samba.start()
        site.eventually(lambda: outcome(gateway.client("bob").contents, held.path), b"text")
        assert "refused" not in gateway.log.rpartition("INFO reloaded")[2]


def test_a_policy_service_that_runs_alone_is_reloaded_in_either_order(
    samba, admin, abe, scratch, start_gateway
):
    policy, plain = {"connect": f"unix:{scratch()}/policy.sock"}, site.export(samba, "plain")
    folder = scratch()
    keys = {"policy": policy, "identity": {"mapping": ["static", "server"], "table": "ids.toml"}}
    (folder / "ids.toml").write_text("[users]\nbob = 5555\n")
    service = GatewayProcess(site.write_config(folder, [abe], **keys), "policy", "serve")

    def reload_service(*exports):
        site.write_config(folder, exports, **keys)
        assert "INFO reloaded" in hang_up(service)

    try:
        gateway = start_gateway(abe, policy=policy)
        held = Held(alice := gateway.client("alice"), admin)
        assert "that export waits" in reload(gateway, abe, plain, policy=policy)
        assert outcome(alice.listing, "/plain") is Status.DELAY
        assert held.is_intact
        reload_service(abe, plain)
        site.eventually(lambda: status_of(alice.listing, "/plain"), Status.OK)

        closed = plain | {"invalid_users": ["alice"]}
        reload_service(abe, closed)
        site.eventually(lambda: outcome(alice.listing, "/plain"), Status.DELAY)
        assert held.is_intact
        reload(gateway, abe, closed, policy=policy)
        assert alice.listing("/plain") is None

        old, new = (Client(alice.session, User(uid)) for uid in (5555, 6666))
        assert (old.listing(held.folder), new.listing(held.folder)) == (["f"], None)
        (folder / "ids.toml").write_text("[users]\nbob = 6666\n")
        reload_service(abe, closed)
        site.eventually(lambda: outcome(old.listing, held.folder), None)
        assert new.listing(held.folder) == ["f"]

        rewrite(gateway, abe, closed, policy=policy, password="hunter2")
        assert "refused the user name or password" in hang_up(gateway.server)
        assert held.is_intact
    finally:
        assert service.stop() == 0
    assert "Traceback" not in service.log.read_text()
