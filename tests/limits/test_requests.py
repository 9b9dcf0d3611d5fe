"""What one request may hold and one client may make, just inside each limit and just past it."""

import grpc
import pytest

from gateway.acl import rights
from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceStub
from gateway.config.loading import load_config
from gateway.grpc_support import channels
from gateway.grpc_support.server import serve_grpc
from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs import limits
from gateway.nfs.wire import basics, files, opens, sessions
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.rpc import xdr
from gateway.store.encoding.names import MAX_NAME
from tests.lab import site
from tests.lab.flood import hello, widest_session
from tests.lab.nfs import status_of


def operations(client, count):
    client.session.call(client.user, *[Step(Op.PUTROOTFH)] * (count - 1))


def bitmap_words(client, count):
    client.call("/", Step(Op.GETATTR, files.AttributeMask([0] * count)))


def stateids(client, count):
    client.call("/", Step(Op.TEST_STATEID, opens.StateIds([basics.INVALID_STATEID] * count)))


def callback_credentials(client, count):
    offer = sessions.CallbackParms(0, [sessions.CallbackNone()] * count)
    client.call("/", Step(Op.BACKCHANNEL_CTL, offer))


def owner_bytes(client, count):
    client.session.establish(b"o" * count)


def slots(client, count):
    first = sessions.SequenceArgs(client.session.session_id, 1, count - 1, 0, False)
    client.session.compound(ROOT, Step(Op.SEQUENCE, first))


@pytest.mark.parametrize(
    ("send", "most", "refusal"),
    [
        (operations, limits.MAX_OPERATIONS, Status.TOO_MANY_OPS),
        (slots, limits.MAX_SLOTS, Status.BADSLOT),
        (bitmap_words, limits.MAX_BITMAP_WORDS, Status.BADXDR),
        (stateids, limits.MAX_TESTED_STATEIDS, Status.BADXDR),
        (callback_credentials, limits.MAX_OFFERS, Status.BADXDR),
        (owner_bytes, limits.MAX_OWNER, Status.BADXDR),
    ],
)
def test_the_parts_of_a_compound(alice, send, most, refusal):
    widest_session(alice.session, hello(alice.session))
    assert (status_of(send, alice, most), status_of(send, alice, most + 1)) == (Status.OK, refusal)


def test_the_tag(alice):
    def send(size):
        return alice.session.exchange(ROOT, xdr.encode(basics.CompoundStart(b"t" * size, 2, 0)))

    assert send(limits.MAX_TAG).word() == Status.OK
    with pytest.raises(ConnectionError, match="outcome=4"):  # GARBAGE_ARGS
        send(limits.MAX_TAG + 1)


def test_names(alice, folder):
    alice.put(f"{folder}/{'n' * MAX_NAME}", b"")
    assert status_of(alice.handle, f"{folder}/{'€' * MAX_NAME}") is Status.NOENT
    for size in (MAX_NAME + 1, limits.MAX_IO):
        for action in (alice.make, alice.create, alice.handle, alice.remove):
            assert status_of(action, f"{folder}/{'n' * size}") is Status.NAMETOOLONG


def test_acl_entries(gateway, admin, alice, new_folder):
    folder = new_folder("posix")
    admin.on_disk(folder).chmod(0o777)
    alice.put(f"{folder}/file", b"")
    most = [basics.Ace(0, 0, rights.READ, b"OWNER@")] * limits.MAX_ACL_ENTRIES
    for entries, status in ((most, Status.OK), (most + most[:1], Status.NOSPC)):
        for values in ({Attr.ACL: entries}, {Attr.DACL: basics.Acl41(0, entries)}):
            assert status_of(alice.set, f"{folder}/file", values) is status
    assert "the limit on entries in an ACL is reached" in gateway.log


def test_sessions_of_a_client(gateway):
    connection = gateway.connect()
    client_id, most = hello(connection), limits.MAX_SESSIONS_PER_CLIENT
    statuses = [status_of(widest_session, connection, client_id, n + 1) for n in range(most + 1)]
    assert statuses == [Status.OK] * most + [Status.NOSPC]


@pytest.mark.parametrize(
    ("address", "parts"),
    [("127.0.0.9", limits.ADDRESS_PARTS), ("127.0.2.1", limits.STRANGERS_PARTS)],
)
def test_clients_of_an_address(gateway, address, parts):
    connection, most = gateway.connect(source=(address, 0)), limits.MAX_CLIENTS // parts
    statuses = [status_of(hello, connection) for _ in range(most + 1)]
    assert statuses == [Status.OK] * most + [Status.SERVERFAULT]


def test_a_grpc_request(gateway):
    """From a client that sets itself no limit."""
    target = channels.target_of(load_config(gateway.config).policy_socket)
    codes = []
    with grpc.insecure_channel(target) as channel:
        for size in (channels.MAX_MESSAGE, channels.MAX_MESSAGE + 1):
            request = pb.InheritRequest(export="/none", parent=bytes(size - 12))
            assert request.ByteSize() == size
            with pytest.raises(grpc.RpcError) as caught:
                PolicyServiceStub(channel).Inherit(request)
            codes.append(caught.value.code())
    assert codes == [grpc.StatusCode.NOT_FOUND, grpc.StatusCode.RESOURCE_EXHAUSTED]


async def test_a_grpc_reply(samba, scratch):
    """No real method can be made to give a reply of a chosen size."""

    async def zeros(request, context):
        return bytes(int(request))

    handler = grpc.method_handlers_generic_handler(
        "test.Test", {"Zeros": grpc.unary_unary_rpc_method_handler(zeros)}
    )
    config = load_config(site.write_config(scratch(), [site.export(samba, "abe")]))
    services = {"test.Test": lambda server: server.add_generic_rpc_handlers([handler])}
    async with (
        serve_grpc(config, services, None),
        channels.open_channel(config.policy_socket, None) as channel,
    ):
        call, most = channel.unary_unary("/test.Test/Zeros"), channels.MAX_MESSAGE
        assert len(await call(b"%d" % most)) == most
        for request in (b"%d" % (most + 1), bytes(most + 1)):
            with pytest.raises(grpc.RpcError, match="Sent message larger") as caught:
                await call(request)
            assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
