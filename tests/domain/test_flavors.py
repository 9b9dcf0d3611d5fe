"""What `sec=` allows, how clients are steered to it, and what the machine credential protects."""

import json
from contextlib import closing
from dataclasses import replace

import pytest

from gateway.harness.nfs_session import ROOT, Step, User
from gateway.nfs.wire import basics, data, files, names, opens, sessions
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.view.interface.node import NOBODY
from tests.lab import directory, gss, site
from tests.lab.directory import REALM
from tests.lab.domain_gateway import DomainGateway
from tests.lab.gss import GssUser
from tests.lab.nfs import KRB5, KRB5I, KRB5P, SYS, Client, fails_with, outcome, status_of

SIZE = Step(Op.GETATTR, files.AttributeMask([1 << Attr.SIZE]))
SAVE, RESTORE, UP, TO_ROOT = map(Step, (Op.SAVEFH, Op.RESTOREFH, Op.LOOKUPP, Op.PUTROOTFH))
OF_CURRENT, OF_PARENT = (Step(Op.SECINFO_NO_NAME, files.SecinfoNoNameArgs(s)) for s in (0, 1))
CHANNEL = sessions.ChannelAttrs(0, 4096, 4096, 1024, 8, 4, [])


@pytest.fixture(scope="module")
def shared_gateway(domain, scratch):
    """One share, under several rules."""
    options = {
        "/secret/abe": "rw,sec=krb5p",  # `secure`, which binds AUTH_SYS only.
        "/abe": "insecure,sec=krb5p,rw,sec=sys:krb5i,ro,sec=krb5,rw,all_squash",
        "/signed": "rw,sec=krb5i:krb5p",
        "/old": f"rw,insecure,anonuid={domain.unix_id('bob')}",
        "/squash": f"anonuid={domain.unix_id('bob')},sec=krb5,sec=krb5i,all_squash",
    }
    exports = [
        domain.files.export("abe", path, clients=[f"127.0.0.1({text})"])
        for path, text in options.items()
    ]
    with domain.network.entered():
        gateway = DomainGateway(domain.gw, scratch(), exports, nfs={"keytab": "/etc/krb5.keytab"})
    with closing(gateway):
        yield gateway


@pytest.fixture(scope="module")
def tickets(domain):
    return {name: domain.ticket(name) for name in ("alice", "bob", "CLIENT$")}


@pytest.fixture
def machine(gateway, tickets):
    return gss.machine(gateway, tickets["CLIENT$"])


@pytest.fixture
def be(machine, domain, tickets):
    """Gives a user of that machine."""

    def client(name, flavor):
        user = User(domain.unix_id(name)) if flavor == "sys" else GssUser(tickets[name], flavor)
        return Client(machine.session, user)

    return client


@pytest.fixture
def file(admin, folder):
    """Alice's alone. Its path below any export."""
    admin.write(f"{folder}/file", b"text", admin.acl("alice:f"))
    return f"{folder}/file".removeprefix("/abe")


def named(op, name):
    return Step(op, files.Name(name.encode()))


def put(handle):
    return Step(Op.PUTFH, files.Handle(handle))


def opening(claim):
    return Step(Op.OPEN, opens.OpenArgs(0, 1, 0, basics.StateOwner(0, b"o"), None, claim))


def closing_(stateid):
    return Step(Op.CLOSE, opens.CloseArgs(0, stateid))


def reading(stateid):
    return Step(Op.READ, data.ReadArgs(stateid, 0, 99))


def first_failure(client, *steps):
    """The operation that failed, and how."""
    session, failed = client.session, []
    run = session.exchange

    def watch(user, arguments):
        reader = run(user, arguments)
        failed.append(int.from_bytes(reader.data[-8:-4]))
        return reader

    session.exchange = watch
    status = status_of(session.call, client.user, *steps)
    del session.exchange
    return (Op(failed[0]), status) if status else None


@pytest.mark.parametrize("flavor", ["sys", "krb5", "krb5i"])
def test_wrongsec_comes_where_the_rfc_puts_it_and_nothing_is_reached(be, file, flavor):
    alice, weak, path = be("alice", "krb5p"), be("alice", flavor), f"/secret/abe{file}"
    places = "/secret", "/secret/abe", path.removesuffix("/file"), path
    pseudo, top, folder, it = (put(alice.handle(place)) for place in places)
    stateid = alice.open(path, opens.SHARE_BOTH)
    write = Step(Op.WRITE, data.WriteArgs(stateid, 0, 0, b"lost"))
    for steps, at in [
        ((it,), None),
        ((it, SAVE), None),
        ((it, TO_ROOT, SIZE), None),
        ((top, UP, SIZE), None),
        *(((it, step), Op.PUTFH) for step in (SIZE, reading(stateid), write, closing_(stateid))),
        ((it, Step(Op.COMMIT, data.CommitArgs(0, 0))), Op.PUTFH),
        ((it, SAVE, Step(Op.GETFH)), Op.PUTFH),
        ((it, opening(opens.ClaimFh())), Op.PUTFH),
        ((it, SAVE, TO_ROOT, RESTORE, reading(stateid)), Op.RESTOREFH),
        ((pseudo, named(Op.LOOKUP, "abe")), Op.LOOKUP),
        ((pseudo, opening(opens.ClaimNull(b"abe"))), Op.OPEN),
        ((folder, UP), Op.LOOKUPP),
        *(((folder, named(Op.LOOKUP, name)), Op.LOOKUP) for name in ("file", "none")),
        *(((folder, SAVE, opening(opens.ClaimNull(n))), Op.OPEN) for n in (b"file", b"none")),
    ]:
        assert first_failure(weak, *steps) == (at and (at, Status.WRONGSEC)), steps
    for step in (
        Step(Op.RENAME, names.RenameArgs(b"file", b"new")),
        named(Op.LINK, "new"),
        Step(Op.CLONE, data.CloneArgs(stateid, stateid, 0, 0, 0)),
    ):
        assert first_failure(weak, folder, SAVE, TO_ROOT, step) == (step.op, Status.XDEV)
    assert first_failure(weak, it, OF_CURRENT, reading(stateid)) == (Op.READ, Status.NOFILEHANDLE)
    for step in (named(Op.SECINFO, "file"), named(Op.SECINFO, "none"), OF_CURRENT, OF_PARENT):
        assert weak.session.call(weak.user, folder, step)[-1].flavors == [KRB5P]
    assert outcome(alice.call, places[2], named(Op.SECINFO, "none")) is Status.NOENT
    assert alice.read(path, stateid) == b"text"

    (entry,) = weak.page("/secret", 0, 4096, Attr.RDATTR_ERROR, Attr.FILEHANDLE, Attr.MODE).entries
    assert weak.decode(entry.attributes) == {Attr.RDATTR_ERROR: Status.WRONGSEC}
    assert outcome(weak.page, "/secret", 0, 4096, Attr.MODE) is Status.ACCESS


def test_secinfo_gives_flavors_in_order_and_a_pseudo_folder_all_of_those_below(gateway, be):
    root = Client(gateway.session(), ROOT)
    assert root.call("/", OF_CURRENT).flavors == [KRB5P, SYS, KRB5I, KRB5]
    for name, flavors in {"secret": [KRB5P], "signed": [KRB5I, KRB5P], "old": [SYS]}.items():
        assert root.call("/", named(Op.SECINFO, name)).flavors == flavors
    assert be("alice", "krb5p").call("/secret/abe", OF_PARENT).flavors == [KRB5P]
    assert outcome(be("alice", "krb5").handle, "/old") is Status.WRONGSEC
    assert "127.0.0.1 used sec=krb5 on /old, and was told to use sec=sys" in gateway.log


def test_each_flavor_has_its_own_options_even_under_another_flavors_stateid(be, file):
    path, alice = f"/abe{file}", be("alice", "krb5p")
    handle, stateid = alice.handle(path), alice.open(path, opens.SHARE_BOTH)
    for flavor in ("sys", "krb5i"):
        assert be("alice", flavor).read(handle, stateid) == b"text"
        assert outcome(be("alice", flavor).write, handle, stateid, b"lost") is Status.ROFS
    assert outcome(be("alice", "krb5").read, handle, stateid) is Status.ACCESS
    alice.write(handle, stateid, b"next")
    assert alice.read(handle, stateid) == b"next"
    # Nor is the reply that the slot keeps sent again in the clear.
    alice.session.sequence -= 1
    assert outcome(be("alice", "krb5").read, handle, stateid) is Status.SEQ_FALSE_RETRY


def test_squashing_applies_to_principals(gateway, domain, be, example):
    domain.ldif(directory.new_user("Root"))
    root, path = (
        gss.client(gateway, domain.ticket("Root"), "krb5"),
        example.replace("abe", "squash"),
    )
    assert be("alice", "krb5").listing(path) == ["a", "b"]
    assert be("alice", "krb5i").listing(path) == root.listing(path) == ["b", "c"]


def test_a_principal_has_a_private_view_in_which_the_machine_can_ask_the_way(be, machine, example):
    alice, view = be("alice", "krb5p"), "/by-user/alice"
    assert alice.listing("/by-user") == ["alice/"]
    assert alice.listing(view + example) == ["a", "b"]
    assert alice.get(view, Attr.OWNER).partition(b"@")[0] in (b"%d" % NOBODY, b"nobody")
    handle = alice.handle(view)
    assert be("alice", "krb5").handle(view) == handle != be("alice", "sys").handle(view)
    for other in (be("bob", "krb5p"), be("alice", "sys"), machine):
        assert other.listing(handle) is other.listing(alice.handle(view + example)) is None
    assert machine.call(handle, named(Op.SECINFO, "abe")).flavors == [KRB5P, KRB5I, KRB5]
    assert outcome(machine.call, handle, SAVE, OF_CURRENT, RESTORE, SIZE) is Status.ACCESS
    names = [entry.name for entry in be("alice", "sys").page(view, 0, 4096).entries]
    assert names == [b"abe", b"old"]


def test_only_the_machine_credential_manages_a_protected_client(gateway, tickets):
    machine = gss.machine(gateway, tickets["CLIENT$"], b"protected")
    session, second = machine.session, gateway.connect()
    hello = sessions.ExchangeIdArgs(bytes(8), b"protected", 0, gss.AS_LINUX_ASKS, [])
    (agreed,) = session.compound(machine.user, Step(Op.EXCHANGE_ID, hello))
    assert agreed.client_id == session.client_id
    assert agreed.protection == sessions.MachineCredential(
        gss.AS_LINUX_ASKS.must_enforce,
        gss.operations("CLOSE OPEN_DOWNGRADE LOCKU DELEGRETURN TEST_STATEID FREE_STATEID"),
    )
    callback, plain = (
        sessions.CallbackParms(0, []),
        replace(hello, protection=sessions.NoProtection()),
    )
    another = sessions.CreateSessionArgs(session.client_id, 2, 0, CHANNEL, CHANNEL, callback)
    bind = Step(Op.BIND_CONN_TO_SESSION, sessions.BindConnToSession(session.session_id, 1, False))
    end = Step(Op.DESTROY_SESSION, sessions.DestroySessionArgs(session.session_id))
    leave = Step(Op.DESTROY_CLIENTID, sessions.DestroyClientIdArgs(session.client_id))
    update = Step(Op.EXCHANGE_ID, replace(plain, flags=sessions.UPDATE_CONFIRMED))
    restart = Step(Op.EXCHANGE_ID, replace(plain, verifier=b"new boot"))
    unsigned = GssUser(tickets["CLIENT$"], "krb5")
    for user in (ROOT, GssUser(tickets["alice"], "krb5p"), unsigned):
        for step in (update, Step(Op.CREATE_SESSION, another), bind, end, leave):
            assert status_of(session.compound, user, step) is Status.WRONG_CRED
        assert outcome(session.call, user, Step(Op.BACKCHANNEL_CTL, callback)) is Status.WRONG_CRED
        expected = Status.WRONG_CRED if user is unsigned else Status.CLID_INUSE
        assert status_of(session.compound, user, restart) is expected
    for user in (ROOT, unsigned):
        assert status_of(session.compound, user, Step(Op.EXCHANGE_ID, hello)) is Status.INVAL

    first_in_slot = Step(Op.SEQUENCE, sessions.SequenceArgs(session.session_id, 1, 1, 1, False))
    with fails_with(Status.CONN_NOT_BOUND_TO_SESSION):
        second.compound(machine.user, first_in_slot)
    second.compound(machine.user, bind)
    second.compound(ROOT, first_in_slot)
    second.compound(machine.user, end)
    second.compound(machine.user, leave)


@pytest.mark.parametrize("view", ["", "/by-user/alice"])
def test_the_machine_cleans_up_under_any_flavor_and_does_io_under_the_right_one(
    gateway, be, machine, file, view
):
    alice = be("alice", "krb5p")
    secret, signed, read_only = (
        alice.handle(f"{view}{export}{file}") for export in ("/secret/abe", "/signed", "/abe")
    )
    stateid, other = (alice.open(handle, opens.SHARE_BOTH) for handle in (secret, signed))
    lock = alice.lock(secret, stateid, 0, 1)
    machine.unlock(secret, lock, 0, 1)
    free = Step(Op.FREE_STATEID, replace(lock, seqid=0))
    assert outcome(machine.session.call, ROOT, free) is Status.WRONG_CRED
    machine.session.call(machine.user, free)
    stateid = machine.call(
        secret, Step(Op.OPEN_DOWNGRADE, opens.OpenDowngradeArgs(stateid, 0, 1, 0))
    )
    for steps in ([SIZE], [reading(stateid)], [SIZE, closing_(stateid), reading(stateid)]):
        assert outcome(machine.call, secret, *steps) is Status.WRONGSEC
    _, size, _ = machine.session.call(machine.user, put(secret), SIZE, closing_(stateid))
    assert machine.decode(size) == {Attr.SIZE: 4}
    assert outcome(alice.read, secret, stateid) is Status.BAD_STATEID

    machine.write(signed, other, b"next")
    machine.commit(signed)
    assert machine.read(signed, other) == b"next"
    assert outcome(machine.read, signed, basics.ANONYMOUS_STATEID) is Status.ACCESS
    assert outcome(be("CLIENT$", "krb5").call, signed, closing_(other)) is Status.WRONGSEC
    assert outcome(machine.write, read_only, alice.open(read_only, 2), b"lost") is Status.ROFS

    def denials():
        events = map(json.loads, gateway.abegate("audit --json").splitlines())
        return [(e["operation"], e["principal"]) for e in events if e["path"].endswith(file)]

    site.eventually(denials, [(op, f"CLIENT$@{REALM}") for op in ("READ", "WRITE")])


def test_a_restart_claimed_under_auth_sys_does_not_take_what_kerberos_guards(
    gateway, tickets, file
):
    session, impostor = gateway.connect(), gateway.connect()
    session.establish(b"no keytab")
    session.finish_reclaim()
    alice, path = Client(session, GssUser(tickets["alice"], "krb5p")), f"/secret/abe{file}"
    stateid = alice.open(path)
    hello = sessions.ExchangeIdArgs(b"new boot", b"no keytab", 0, sessions.NoProtection(), [])
    (claimant,) = impostor.compound(ROOT, Step(Op.EXCHANGE_ID, hello))
    channel = sessions.ChannelAttrs(0, 4096, 4096, 4096, 8, 4, [])
    wanted = sessions.CreateSessionArgs(
        claimant.client_id, claimant.sequence, 0, channel, channel, sessions.CallbackParms(0, [])
    )
    with fails_with(Status.DELAY):
        impostor.compound(ROOT, Step(Op.CREATE_SESSION, wanted))
    assert alice.read(path, stateid) == b"text"
    with fails_with(Status.CLID_INUSE):  # There is no point in waiting for one that still calls.
        impostor.compound(ROOT, Step(Op.CREATE_SESSION, wanted))
    alice.close(path, stateid)
    impostor.establish(b"no keytab", b"new boot")


def test_a_machine_passes_folders_and_is_an_administrator_only_by_name(
    domain, start_gateway, tickets, file
):
    options = {"/a": "root_is_admin", "/b": f"root_is_admin=CLIENT$@{REALM}"}
    exports = [
        domain.files.export("abe", path, clients=[f"127.0.0.1(rw,sec=krb5i:krb5p,{option})"])
        for path, option in options.items()
    ]
    gateway = start_gateway(*exports, nfs={"keytab": "/etc/krb5.keytab"})
    machine, folder = gss.machine(gateway, tickets["CLIENT$"]), file.rpartition("/")[0]
    assert (machine.get(f"/a{folder}", Attr.TYPE), machine.listing(f"/a{folder}")) == (2, None)
    assert (machine.contents(f"/a{file}"), machine.contents(f"/b{file}")) == (None, b"text")
    assert Client(machine.session, GssUser(tickets["bob"], "krb5i")).contents(f"/b{file}") is None
    machine.remove(f"/b{file}")
    assert gateway.json("audit -n 1")["principal"] == f"CLIENT$@{REALM}"


def test_administrators_see_principals(gateway, be, machine, file):
    path, alice, bob = f"/signed{file}", be("alice", "krb5i"), be("bob", "krb5i")
    machine.handle("/signed")
    alice.open(path)

    def shown():
        clients = gateway.json("clients")
        return next(c for c in clients if path in [held["path"] for held in c["opens"]])

    assert not shown()["several_users"]
    assert bob.contents(alice.handle(path)) is None
    client = shown()
    assert client["several_users"]
    assert client["opens"][0]["principals"] == [f"alice@{REALM}"]
    assert f"shared, CLIENT$@{REALM}, alice@{REALM}, bob@{REALM}" in gateway.abegate("clients")
    assert f"denied OPEN {path} to CORP\\bob (bob@{REALM}) on" in gateway.abegate("audit")
