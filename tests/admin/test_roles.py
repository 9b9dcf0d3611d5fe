"""Who may call: by certificate over TCP, and by file permissions on the socket."""

import grp
import json
import stat
from contextlib import closing
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from gateway.api import admin_pb2, gateway_pb2, policy_pb2
from gateway.common.errors import CommandError, SetupError
from gateway.config.loading import load_config
from gateway.harness.samba import free_port
from tests.lab import site
from tests.lab.certificates import Authority
from tests.lab.console import console_of, run

pytestmark = pytest.mark.slow

SERVICES = [
    service
    for module in (admin_pb2, gateway_pb2, policy_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
]
METHODS = {method.name: f"/{s.full_name}/{method.name}" for s in SERVICES for method in s.methods}
LOOKING = {
    *("ListExports", "ListRules", "Explain", "ListDirectory", "ListAccess", "GetIdentity"),
    *("GetAttributes", "GetAcl", "ListClients", "ReadAudit", "GetStatus"),
}
CHANGING = {"SetRule", "RemoveRule", "ImportRules", "SetAttributes", "SetAcl", "EvictClient"}
CHANGING |= {"FlushIdentities"}
SERVING = {
    *("ResolveIdentity", "ResolveSids", "ResolveUnixIds", "Inherit", "Evaluate", "Watch", "Attend"),
    *("ResolveName", "RecordChange"),
}
ROLES = {"gateways": ["nfs1"], "readers": ["rita", "desk.example"], "admins": ["ada"]}
GROUP = next(group for group in grp.getgrall() if group.gr_gid)
Code = grpc.StatusCode


@pytest.fixture(scope="module")
def authority(scratch):
    return Authority(scratch())


@pytest.fixture(scope="module")
def address():
    return f"127.0.0.1:{free_port()}"


@pytest.fixture(scope="module")
def service(samba, scratch, authority, address):
    folder = scratch()
    sections = {
        "policy": {
            "listen": [address, f"unix:{folder}/run/policy.sock"],
            "socket_group": GROUP.gr_name,
        },
        "policy.tls": authority.issue("service"),
        "policy.roles": ROLES,
    }
    with closing(site.Gateway(folder, [site.export(samba, "abe")], **sections)) as gateway:
        yield gateway


@pytest.fixture
def local(service):
    with console_of(service) as console:
        yield console


@pytest.fixture
def connect(service, address):
    def channel(tls):
        pems = (
            tls.get(key) and Path(tls[key]).read_bytes() for key in ("ca", "key", "certificate")
        )
        return grpc.secure_channel(
            address, grpc.ssl_channel_credentials(*pems), [("grpc.enable_http_proxy", 0)]
        )

    return channel


@pytest.fixture
def remotely(service, authority, address):
    def command(name, line):
        tls = (f"--tls-{key}={path}" for key, path in authority.issue(name).items())
        return run(*line.split(), "--connect", address, *tls)

    return command


def code_of(channel, method):
    """Of sending one empty message, which on the wire is the same for every kind of method."""
    call = channel.stream_stream(method)(iter([b""]), timeout=site.PATIENCE_SECONDS)
    try:
        next(call, None)
    except grpc.RpcError as error:
        return error.code()
    call.cancel()
    return Code.OK


def admitted(channel):
    codes = {name: code_of(channel, method) for name, method in METHODS.items()}
    answers = {Code.OK, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.PERMISSION_DENIED}
    assert set(codes.values()) <= answers, codes
    return {name for name, code in codes.items() if code is not Code.PERMISSION_DENIED}


@pytest.mark.parametrize(
    ("name", "aliases", "expected"),
    [
        ("ada", [], LOOKING | CHANGING),
        ("rita", [], LOOKING),
        ("somebody", ["desk.example"], LOOKING),
        ("nfs1", [], SERVING),
        ("stranger", [], set()),
        ("adam", ["ada.example", "*.example"], set()),
        ("socket", [], set()),
    ],
)
def test_each_role_has_its_methods(authority, connect, local, name, aliases, expected):
    count = len(local.events("refused"))
    with connect(authority.issue(name, aliases)) as channel:
        assert admitted(channel) == expected
    refused = [(event["by"], event["method"]) for event in local.events("refused")[count:]]
    assert refused == [(name, method) for key, method in METHODS.items() if key not in expected]


def test_the_socket_has_every_method(local):
    assert admitted(local.channel) == METHODS.keys() == LOOKING | CHANGING | SERVING


@pytest.mark.parametrize("how", ["plaintext", "no certificate", "foreign", "expired"])
def test_others_cannot_connect(authority, connect, address, tmp_path, how):
    trust = {"ca": authority.path}
    tls = {
        "no certificate": trust,
        "foreign": Authority(tmp_path).issue("ada") | trust,
        "expired": authority.issue("ada", expired=True),
    }.get(how)
    direct = [("grpc.enable_http_proxy", 0)]
    with connect(tls) if tls else grpc.insecure_channel(address, direct) as channel:
        for method in (METHODS["ListRules"], "/grpc.health.v1.Health/Check"):
            assert code_of(channel, method) is Code.UNAVAILABLE


def test_health_and_reflection(authority, connect, local):
    names = {service.full_name for service in SERVICES}
    with connect(authority.issue("stranger")) as remote:
        for channel in (remote, local.channel):
            for name in ("", *names):
                request = health_pb2.HealthCheckRequest(service=name)
                answer = health_pb2_grpc.HealthStub(channel).Check(request)
                assert answer.status == answer.SERVING
            described = ProtoReflectionDescriptorDatabase(channel)
            assert {name for name in described.get_services() if "abegate" in name} == names
            file = described.FindFileContainingSymbol("abegate.v1.AdminService")
            assert {method.name for method in file.service[0].method} == LOOKING | CHANGING


def test_the_commands_work_over_tls(remotely, local, example):
    assert remotely("rita", f"ls {example} --as alice").split() == ["a", "b"]
    with pytest.raises(CommandError, match="rita is not among the admins"):
        remotely("rita", f"rule set {example} --abe off")
    assert local.rules() == {}
    remotely("ada", f"rule set {example} --abe off")
    assert json.loads(remotely("rita", "rule list --json"))[0]["path"] == example
    remotely("ada", f"rule remove {example}")
    assert [event["by"] for event in local.events("changed")[-2:]] == ["ada", "ada"]


def test_the_commands_distrust_a_foreign_service(service, authority, address, tmp_path):
    tls = authority.issue("ada") | {"ca": Authority(tmp_path).path}
    with pytest.raises(CommandError, match="cannot reach the admin service"):
        run("rule", "list", "--connect", address, *(f"--tls-{k}={v}" for k, v in tls.items()))


def test_a_gateway_serves_through_tls(samba, start_gateway, local, authority, address, example):
    sections = {"policy": {"connect": address}, "policy.tls": authority.issue("nfs1")}
    gateway = start_gateway(site.export(samba, "abe"), **sections)
    alice = gateway.client("alice")
    assert alice.listing(example) == ["a", "b"]
    local(f"rule set {example} --abe off")
    assert alice.listing(example) == ["a", "b", "c"]
    local(f"rule remove {example}")
    assert len(local.json("clients")) == 1
    with pytest.raises(CommandError, match="nfs1 is not among"):
        run("rule", "list", "--config", gateway.config)


def test_the_socket_is_private_unless_a_group_is_named(gateway, service):
    private, shared = gateway.folder / "state/policy.sock", service.folder / "run/policy.sock"
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert (stat.S_IMODE(shared.stat().st_mode), shared.stat().st_gid) == (0o660, GROUP.gr_gid)


def test_a_group_needs_a_socket_outside_the_state(samba, scratch):
    keys = {"socket_group": GROUP.gr_name}
    with pytest.raises(SetupError, match="cannot reach a socket in state_dir"):
        load_config(site.write_config(scratch(), [site.export(samba, "abe")], policy=keys))
