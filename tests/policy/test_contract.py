"""One contract, for the service inside `serve` and for the one that runs alone."""

import grpc
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_status import rpc_status

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.acl.principal import Principal
from gateway.acl.sid import CREATOR_OWNER
from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceStub
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.users import UnixUser
from gateway.config.loading import load_config
from gateway.harness.gateway_process import GatewayProcess
from gateway.policy.client.connection import connect_policy
from gateway.policy.model.values import ANONYMOUS, file_security
from tests.lab import site


@pytest.fixture(scope="module", params=["embedded", "alone"])
def config(request, samba, scratch, shared_gateway):
    if request.param == "embedded":
        yield load_config(shared_gateway.config)
        return
    path = site.write_config(scratch(), [site.export(samba, share) for share in site.SHARES])
    service = GatewayProcess(path, "policy", "serve")
    yield load_config(path)
    assert service.stop() == 0


@pytest.fixture
async def policy(config):
    async with connect_policy(config, "a gateway") as client:
        yield client


@pytest.fixture
def channel(config):
    with grpc.insecure_channel(f"unix:{config.policy_socket}") as channel:
        yield channel


async def test_an_identity_has_the_servers_groups(policy, admin):
    alice = await policy.current("/abe").user_token(UnixUser(20001, (21001, 21002, 999)))
    assert alice.name == "LAB\\alice"
    assert alice.user_sids == (admin.sids["alice"], "S-1-22-1-20001")
    domain_users = admin.sids["alice"].rpartition("-")[0] + "-513"
    assert alice.group_sids == {
        *("S-1-1-0", "S-1-5-2", "S-1-5-11", domain_users),
        *(admin.sids["staff"], "S-1-22-2-21000", "S-1-22-2-21002"),
    }


@pytest.mark.parametrize("uid", [0, 5, 65534, site.UIDS["dave"]])
async def test_only_an_enabled_account_is_somebody(policy, uid):
    assert await policy.current("/abe").user_token(UnixUser(uid, ())) == ANONYMOUS


async def test_sids_get_their_unix_ids(policy, admin):
    sids = [admin.sids["bob"], admin.sids["eng"], "S-1-22-2-7", "S-1-5-32-544", "S-1-5-21-1-2-3-4"]
    assert await policy.current("/abe").principals(sids) == {
        sids[0]: Principal(False, 20002),
        sids[1]: Principal(True, 21001),
        sids[2]: Principal(True, 7),
        sids[3]: Principal(True, None),
    }


async def test_unix_ids_get_their_sids(policy, admin):
    expected = {
        Principal(False, 20002): admin.sids["bob"],
        Principal(False, 7): "S-1-22-1-7",
        Principal(True, 21000): admin.sids["staff"],
        Principal(True, 20002): "S-1-22-2-20002",
    }
    assert await policy.current("/abe").sids(list(expected)) == expected


async def test_a_new_file_inherits(policy, admin):
    parent, bob, eng = admin.acl("creator:f staff", flags=0x3), admin.sids["bob"], admin.sids["eng"]
    child = await policy.current("/abe").inherited(parent.pack(), bob, eng, is_directory=False)
    assert child == admin.acl("bob:f staff", owner="bob", group="eng")


async def test_what_is_too_large_to_inherit_is_no_reason_to_wait(policy, admin):
    # Each is passed on, and each set of file rights gives the owner an entry as well.
    aces = tuple(Ace(ALLOW, 0x3, mask, CREATOR_OWNER) for mask in range(1, 3000))
    bob, parent = admin.sids["bob"], Descriptor(None, None, aces)
    with pytest.raises(FileError) as caught:
        await policy.current("/abe").inherited(parent.pack(), bob, bob, is_directory=True)
    assert caught.value.fault is Fault.NO_SPACE


async def test_a_batch_is_decided_entry_by_entry(policy, admin):
    hers = file_security(admin.acl("alice:m").pack(), dos.READ_ONLY)
    his, broken = file_security(admin.acl("bob").pack(), 0), file_security(b"junk", 0)
    for export, is_listed in (("/abe", False), ("/plain", True)):
        answers = policy.current(export)
        found = await answers.decisions(
            await answers.user_token(UnixUser(20001, ())), [hers, his, broken], answers.scopes.plain
        )
        assert answers.state.has_abe is not is_listed
        assert found[hers].rights == rights.MODIFY & ~(rights.WRITE_DATA | rights.APPEND_DATA)
        assert (found[his].listed, found[his].rights, found[broken].rights) == (is_listed, 0, 0)


async def test_a_batch_may_exceed_one_message(policy, admin):
    subjects = [file_security(admin.acl("alice").pack() + bytes(60000 + i), 0) for i in range(100)]
    answers = policy.current("/abe")
    found = await answers.decisions(
        await answers.user_token(UnixUser(20001, ())), subjects, answers.scopes.plain
    )
    assert [found[subject].readable for subject in subjects] == [True] * 100


@pytest.mark.parametrize(
    ("export", "code", "field"),
    [("/nope", "NOT_FOUND", "export"), ("/abe", "INVALID_ARGUMENT", "sids")],
)
def test_a_bad_request_names_its_field(channel, export, code, field):
    with pytest.raises(grpc.RpcError) as caught:
        PolicyServiceStub(channel).ResolveSids(pb.ResolveSidsRequest(export=export, sids=["x"]))
    detail = error_details_pb2.BadRequest()
    rpc_status.from_call(caught.value).details[0].Unpack(detail)
    assert (caught.value.code().name, detail.field_violations[0].field) == (code, field)


def test_the_socket_is_private_and_healthy(config, channel):
    assert config.policy_socket.stat().st_mode & 0o777 == 0o600
    request = health_pb2.HealthCheckRequest(service="abegate.v1.PolicyService")
    assert health_pb2_grpc.HealthStub(channel).Check(request).status == 1
