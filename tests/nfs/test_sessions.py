"""Sessions and COMPOUND, over the wire."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs.wire import basics, data, files, opens, sessions
from gateway.nfs.wire.numbers import Op, Status
from gateway.rpc import xdr
from tests.lab import site
from tests.lab.nfs import fails_with, outcome, status_of


def sequence(session, number, slot=0, cache=True):
    return Step(Op.SEQUENCE, sessions.SequenceArgs(session.session_id, number, slot, slot, cache))


def test_a_retry_gets_the_first_reply_and_runs_once(gateway, alice, example):
    handle = alice.handle(f"{example}/a")
    arguments = opens.OpenArgs(0, 1, 0, basics.StateOwner(0, b"o"), None, opens.ClaimFh())
    steps = (
        sequence(alice.session, 1, slot=1),
        Step(Op.PUTFH, files.Handle(handle)),
        Step(Op.OPEN, arguments),
    )
    first = alice.session.compound(alice.user, *steps)
    assert gateway.connect().compound(alice.user, *steps) == first
    assert first[-1].stateid.seqid == 1
    with fails_with(Status.SEQ_FALSE_RETRY):
        alice.session.compound(site.user("bob"), *steps)


def test_a_reply_too_large_to_keep(admin, alice, folder):
    admin.write(f"{folder}/big", bytes(20000), admin.acl("alice"))
    put = Step(Op.PUTFH, files.Handle(alice.handle(f"{folder}/big")))
    read = Step(Op.READ, data.ReadArgs(basics.ANONYMOUS_STATEID, 0, 20000))

    def send(number, cache):
        steps = sequence(alice.session, number, 1, cache), put, read
        return status_of(alice.session.compound, alice.user, *steps)

    assert [send(1, False), send(1, False), send(2, True)] == [
        Status.OK,
        Status.RETRY_UNCACHED_REP,
        Status.REP_TOO_BIG_TO_CACHE,
    ]


def test_sequence_errors(gateway):
    session, root = gateway.session(), Step(Op.PUTROOTFH)
    destroy = Step(Op.DESTROY_SESSION, sessions.DestroySessionArgs(session.session_id))
    for steps, status in [
        ([root], Status.OP_NOT_IN_SESSION),
        ([destroy, root], Status.NOT_ONLY_OP),
        ([sequence(session, 5, slot=1)], Status.SEQ_MISORDERED),
        ([sequence(session, 0, slot=1)], Status.SEQ_MISORDERED),
        ([sequence(session, 1, slot=999)], Status.BADSLOT),
        ([sequence(session, 1, slot=1), *[root] * 64], Status.TOO_MANY_OPS),
        ([sequence(session, 1, slot=1), sequence(session, 1, slot=2)], Status.SEQUENCE_POS),
        ([destroy], Status.OK),
        ([sequence(session, 2, slot=1)], Status.BADSESSION),
    ]:
        assert status_of(session.compound, ROOT, *steps) is status


@pytest.mark.parametrize("minor_version", [0, 3])
def test_other_minor_versions_are_a_mismatch(gateway, minor_version):
    with fails_with(Status.MINOR_VERS_MISMATCH):
        gateway.connect(minor_version).compound(ROOT, Step(Op.PUTROOTFH))


@pytest.mark.parametrize(
    ("minor_version", "op", "status"),
    [
        (2, 2, Status.OP_ILLEGAL),
        (2, 76, Status.OP_ILLEGAL),
        (1, Op.SEEK, Status.OP_ILLEGAL),
        (2, Op.SETCLIENTID, Status.NOTSUPP),
        (2, Op.LAYOUTGET, Status.NOTSUPP),
        (2, Op.GET_DIR_DELEGATION, Status.NOTSUPP),
        (2, Op.LOOKUP, Status.BADXDR),
        (2, Op.RESTOREFH, Status.NOFILEHANDLE),
    ],
)
def test_what_cannot_be_done_gets_the_error_that_the_rfc_names(gateway, minor_version, op, status):
    assert (
        outcome(gateway.client("alice", minor_version=minor_version).call, "/abe", Step(op))
        is status
    )


def test_secinfo_names_auth_sys_and_consumes_the_handle(alice):
    ask = Step(Op.SECINFO, files.Name(b"abe"))
    assert alice.call("/", ask).flavors == [1]
    assert outcome(alice.call, "/", ask, Step(Op.GETFH)) is Status.NOFILEHANDLE


def test_a_huge_count_of_operations_is_refused_at_once(gateway):
    start = xdr.encode(basics.CompoundStart(b"", 2, 2**32 - 1))
    assert gateway.connect().exchange(ROOT, start).word() == Status.BADXDR


@pytest.mark.slow
def test_an_expired_lease_closes_the_clients_files(admin, start_gateway, example):
    alice = start_gateway(site.export(admin.samba, "abe"), nfs={"lease_seconds": 4}).client("alice")
    alice.open(f"{example}/a")
    is_held = lambda: f" {example[5:]}/a " in admin.samba.run("smbstatus", "--locks")  # noqa: E731
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(is_held)
        while not wait([asking], timeout=0.2).done:
            alice.session.call(alice.user)
    assert asking.result()
    site.eventually(is_held, False)
    assert outcome(alice.listing, "/") is Status.BADSESSION


def test_one_wildcard_address_serves_both_families(samba, start_gateway):
    clients = ["127.0.0.1(insecure)", "[::1](insecure)"]
    gateway = start_gateway(site.export(samba, "abe", clients=clients), hosts=("[::]",))
    for host in ("127.0.0.1", "::1"):
        assert gateway.client("alice", host=host).listing("/") == ["abe/", "by-user/"]
