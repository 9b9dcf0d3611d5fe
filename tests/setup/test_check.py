"""Each check passes on a sound server, and fails on the fault that it is for."""

import asyncio
import socket
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc_health.v1 import health, health_pb2_grpc

from gateway.config.schema import TlsConfig
from gateway.grpc_support.channels import server_credentials
from gateway.harness.samba import SERVICE_ACCOUNT, WINDOWS_ACLS, free_port
from tests.lab import site
from tests.lab.newer_samba import samba_version
from tests.lab.site import export

pytestmark = pytest.mark.slow


@pytest.fixture
def offline(configure):
    """For checks of this machine: with no credentials, no server is tried."""
    keys = {"path": "/a", "share": "smb://127.0.0.1/a", "credentials": "none", "acl": "posix"}
    return lambda **sections: configure(keys | {"clients": ["127.0.0.1"]}, **sections)


def snapshot(*folders):
    paths = [path for folder in folders for path in (folder, *folder.rglob("*"))]
    return {path: path.stat().st_ctime_ns for path in paths}


async def test_a_sound_site_passes_and_is_left_as_it_was(server, configure, check):
    config = configure(
        export(server, "win", clients=["localhost(rw)"], encrypt=True),
        export(server, "posix"),
        export(
            server, "lists", valid_users=["gateway", "@staff"], invalid_users=["carol"],
            read_list=["bob"], write_list=["gateway", "Alice"],
        ),
    )  # fmt: skip
    folders = config.parent, server.root / "win", server.root / "posix"
    before = snapshot(*folders)
    found = await check(config, server.config)
    assert found.troubles == {}
    assert {f.check for f in found} == {
        "configuration", "credentials", "state_dir", "NFS port", "policy service", "clients",
        "reachability", "password", "identity look-up", "share", "share ACL", "admin users",
        "writing", "folder", "change notification", "user lists", "smb.conf", "acl", "read_only",
        "valid_users", "invalid_users", "read_list", "write_list",
    }  # fmt: skip
    assert snapshot(*folders) == before


async def test_it_goes_on_after_each_fault_of_a_share(server, configure, check):
    shares = ("nope", "closed", "IPC$", "win/nope", "frozen")
    shares += ("win-plain-account", "posix-plain-account")
    found = await check(
        configure(
            *(export(server, share) for share in shares),
            export(server, "frozen", "/ro", clients=["127.0.0.1(ro)"]),
            export(server, "frozen", "/read_only", read_only=True),
            export(server, "posix", clients=["a..b"]),
        )
    )
    assert {(f.subject, f.check, f.outcome) for f in found if f.outcome != "ok"} == {
        ("/nope", "share", "failed"),
        ("/closed", "share", "failed"),
        ("/IPC$", "share", "failed"),
        ("/win/nope", "folder", "failed"),
        ("/frozen", "writing", "failed"),
        ("/win-plain-account", "admin users", "failed"),
        ("/posix-plain-account", "admin users", "failed"),
        ("/posix", "clients", "failed"),
    }


async def test_a_wrong_password_is_tried_once(server, configure, check):
    found = await check(configure(export(server, "win"), export(server, "posix"), password="x7"))
    assert found.troubles == {"password": "failed"}
    assert "refused the user name or password" in found.of("password").detail


async def test_no_server(server, configure, check):
    config = configure(export(server, "win") | {"share": f"smb://127.0.0.1:{free_port()}/win"})
    (config.parent / "gateway.cred").chmod(0o644)
    assert (await check(config)).troubles == {"reachability": "failed", "credentials": "warning"}


async def test_names_that_match_nobody(server, configure, check):
    lists = {"valid_users": ["staff", "@unmapped", "bob"], "invalid_users": ["carl"]}
    found = await check(configure(export(server, "win", **lists)))
    assert [(f.outcome, f.detail, f.remedy) for f in found if f.check == "user lists"] == [
        ("warning", "staff in `valid_users` matches nobody", "write the group as @staff"),
        ("failed", "carl in `invalid_users` matches nobody", "correct or remove it"),
    ]


async def test_faults_of_the_whole_server(start_samba, configure, check):
    samba = start_samba(
        shares={"win": WINDOWS_ACLS + "admin users = gateway"},
        users={name: site.UIDS[name] for name in (SERVICE_ACCOUNT, "dave")},
        groups={},
        settings="admin users =\nchange notify = no\nserver max protocol = SMB2_10\n",
    )
    samba.run("pdbedit", "-u", "dave", "--account-control=[D]")
    config = configure(export(samba, "win"), export(samba, "win", "/sealed", encrypt=True))
    assert (await check(config)).troubles == {
        "identity look-up": "failed",
        **({"share ACL": "failed"} if samba_version() < (4, 22) else {}),
        "change notification": "warning",
        "encryption": "failed",
    }


async def test_its_own_gateway_may_be_running(server, start_gateway, offline, check):
    gateway = await asyncio.to_thread(start_gateway, export(server, "win"))
    assert (await check(gateway.config)).troubles == {}
    address = f"unix:{gateway.folder}/state/policy.sock"
    rival = offline(nfs={"listen": f"127.0.0.1:{gateway.port}"}, policy={"listen": address})
    found = await check(rival)
    assert "Address already in use" in found.of("NFS port").detail
    assert "already listens" in found.of("policy service").detail
    assert (await check(offline(policy={"connect": address}))).of("policy service").outcome == "ok"


async def test_state_that_cannot_be_used(offline, check):
    config = offline()
    state = config.parent / "state"
    state.touch()
    assert "is no folder" in (await check(config)).of("state_dir").detail
    state.unlink()
    state.mkdir()
    with closing(sqlite3.connect(state / "state.db")) as database:
        assert (await check(config)).of("state_dir").outcome == "ok"
        database.execute("PRAGMA user_version = 999")
    assert "has format 999" in (await check(config)).of("state_dir").detail
    (state / "state.db").write_text("not a database" * 100)
    assert "cannot open" in (await check(config)).of("state_dir").detail
    assert [path.name for path in state.iterdir()] == ["state.db"]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ({"connect": "unix:/nowhere/policy.sock"}, "no policy service answers"),
        ({"socket_group": "no-such-group", "listen": "unix:/nowhere/p.sock"}, "there is no group"),
    ],
)
async def test_faults_of_the_policy_service(offline, check, policy, cause):
    assert cause in (await check(offline(policy=policy))).of("policy service").detail


def self_signed(folder, days):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=localhost")
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), 1, now - timedelta(9), now + timedelta(days)
        )
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "crt").write_bytes(certificate.public_bytes(pem))
    (folder / "key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return {"certificate": f"{folder}/crt", "key": f"{folder}/key", "ca": f"{folder}/crt"}


@pytest.mark.parametrize(("days", "outcome"), [(90, "ok"), (3, "warning"), (-1, "failed")])
async def test_the_life_of_a_certificate(offline, check, tmp_path, days, outcome):
    config = offline(**{"policy.tls": self_signed(tmp_path, days)})
    assert (await check(config)).of("TLS").outcome == outcome


async def test_a_policy_service_over_tls(offline, check, scratch):
    tls, service = self_signed(scratch(), 90), grpc.aio.server()
    health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), service)
    port = service.add_secure_port("127.0.0.1:0", server_credentials(TlsConfig(**tls)))
    await service.start()

    async def troubles(files):
        config = offline(policy={"connect": f"127.0.0.1:{port}"}, **{"policy.tls": files})
        return set((await check(config)).troubles) - {"credentials"}

    try:
        assert await troubles(tls) == set()
        assert await troubles(self_signed(scratch(), 90)) == {"policy service"}
        assert await troubles(tls | {"key": "none"}) == {"TLS", "policy service"}
    finally:
        await service.stop(None)


async def test_a_taken_policy_port(offline, check, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        policy = {"listen": f"127.0.0.1:{other.getsockname()[1]}"}
        config = offline(policy=policy, **{"policy.tls": self_signed(tmp_path, 90)})
        assert "cannot listen" in (await check(config)).of("policy service").detail
    assert (await check(config)).of("policy service").outcome == "ok"


def test_the_command(server, configure, abegate, tmp_path):
    found = abegate("check", "--json", "--config", configure(export(server, "win")))
    assert {finding["outcome"] for finding in found} == {"ok"}
    said = abegate("check", "--config", tmp_path / "\x1b[2J", "--smb-conf", tmp_path, status=1)
    assert "failed   gateway\n         configuration: cannot read" in said
    assert "failed   Samba\n         smb.conf: cannot read" in said
    assert "remedy: create it" in said
    assert "\x1b" not in said


@pytest.mark.parametrize(
    ("client", "keys", "said"),
    [
        ("10.0.0.7(no_root_squash)", {}, "use `root_is_admin` instead"),
        ("10.0.0.7(no_root_squash,root_is_admin)", {}, ""),
        ("10.0.0.7(root_is_admin,insecure)", {}, "every user of that client"),
        ("*(root_is_admin)", {}, "every machine"),
        ("10.0.0.7(root_is_admin,sec=krb5p)", {}, "name the client's principal"),
        ("10.0.0.7(root_is_admin)", {"per_user": True, "act_as": "user"}, "in home folders"),
    ],
)
async def test_the_options_for_root(configure, check, client, keys, said):
    keys |= {"path": "/a", "share": "smb://127.0.0.1/a", "credentials": "none", "acl": "posix"}
    found = await check(configure(keys | {"clients": [client]}))
    warnings = [f"{one.detail}; {one.remedy}" for one in found if one.check == "root"]
    assert [said in warning for warning in warnings] == [True] * bool(said)
