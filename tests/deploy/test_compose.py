"""The services of compose.yaml, with their own files, addresses, users and capabilities."""

import json
import shutil
import subprocess
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
import yaml

from gateway.config.credentials import load_credentials
from gateway.harness.nfs_session import User
from gateway.harness.smb_user import SmbUser
from gateway.nfs.errors import NfsError
from tests.lab import containers
from tests.lab.containers import CONTAINER, Container, Switch
from tests.lab.nfs import Client

pytestmark = pytest.mark.slow

COMPOSE = yaml.safe_load((CONTAINER / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
ADDRESSES = {name: s["networks"]["default"]["ipv4_address"] for name, s in SERVICES.items()}
USERS = {"alice": User(2001), "bob": User(2002)}


def configure(container, service, project):
    assert service["cap_drop"] == ["ALL"]
    container.capabilities = service.get("cap_add", [])
    for name in service["secrets"]:
        container.mount(project / COMPOSE["secrets"][name]["file"], f"/run/secrets/{name}")
    for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
        if source in COMPOSE["volumes"]:
            container.machine.run(f"mkdir -p {target}")  # A volume starts as the image has it.
        else:
            container.mount(project / source, target)
    if service.get("read_only"):
        container.make_read_only()
    return container


@pytest.fixture(scope="module")
def pair(scratch, gateway_container):
    project = shutil.copytree(CONTAINER, scratch() / "x", ignore=shutil.ignore_patterns("secrets"))
    subprocess.run([project / "make-secrets"], check=True, umask=0o077)
    host = COMPOSE["networks"]["default"]["ipam"]["config"][0]["gateway"]
    with closing(Switch(scratch, host, ADDRESSES)) as switch:
        machines = {name: switch.plug_in(name, address) for name, address in ADDRESSES.items()}
        context = project / SERVICES["samba"]["build"]["context"]
        (stage,) = containers.stages(context / SERVICES["samba"]["build"]["dockerfile"])
        samba = Container(machines["samba"], stage, context)
        gateway = gateway_container(machines["gateway"])
        for name, container in {"samba": samba, "gateway": gateway}.items():
            configure(container, SERVICES[name], project)
            assert not container.is_healthy()
            switch.stack.enter_context(container.running(container.is_healthy))
        yield SimpleNamespace(project=project, host=switch.host, samba=samba, gateway=gateway)


@contextmanager
def client(machine, name, **how):
    with containers.nfs_session(machine, ADDRESSES["gateway"], **how) as session:
        yield Client(session, USERS[name])


@pytest.mark.parametrize("name", USERS)
def test_each_user_gets_their_own_listing_over_both_protocols(pair, name):
    password = load_credentials(pair.project / f"secrets/{name}.cred").password
    with pair.host.network.entered():
        smb = SmbUser(445, name, password, "samba")
    with closing(smb), client(pair.host, name) as nfs:
        assert nfs.listing("/projects") == smb.listing("/projects") == [f"{name}/", "team/"]
        nfs.put(f"/projects/team/{name}", b"text")
        assert smb.contents(f"/projects/team/{name}") == b"text"


def test_only_root_on_the_host_may_speak_for_a_user(pair):
    assert "ports" not in SERVICES["gateway"]
    assert all(port.startswith("127.0.0.1:") for port in SERVICES["samba"]["ports"])
    for machine, is_root, error in (pair.host, False, "PERM"), (pair.samba.machine, True, "ACCESS"):
        with (
            client(machine, "alice", is_privileged=is_root) as nfs,
            pytest.raises(NfsError, match=error),
        ):
            nfs.handle("/projects/alice")


def test_the_image_runs_commands_and_has_both_extras(pair):
    done = pair.gateway.attempt("abegate", "id", "alice", "--json")
    assert "team" in json.dumps(json.loads(done.stdout))
    done = pair.gateway.attempt("python3", "-c", "import asyncpg, gssapi, krb5, pytest")
    assert done.stderr.endswith("No module named 'pytest'\n")


def test_files_and_handles_outlast_a_restart_of_both(pair):
    with client(pair.host, "alice") as nfs:
        handle = nfs.handle("/projects/alice")
    pair.samba.machine.run("touch /srv/projects/alice/kept")
    assert pair.gateway.stop() == 0
    pair.samba.stop()
    for container in pair.samba, pair.gateway:
        container.start(container.is_healthy)
    with client(pair.host, "alice") as nfs:
        assert nfs.listing(handle) == ["kept"]


def test_passwords_are_private_distinct_and_made_once(pair):
    folder = pair.project / "secrets"
    before = {load_credentials(path).password for path in folder.iterdir()}
    subprocess.run([pair.project / "make-secrets"], check=True)
    assert {load_credentials(path).password for path in folder.iterdir()} == before
    assert [len(password) for password in before] == [32] * 3
    assert folder.stat().st_mode & 0o777 == 0o700
    logs = pair.samba.log.read_text() + pair.gateway.log.read_text()
    assert not any(password in logs for password in before)


def test_samba_does_not_start_without_a_password(pair):
    start = json.loads(pair.samba.settings["CMD"])[0]
    hide = "mount --bind /dev/null /run/secrets/gateway.cred"
    done = pair.samba.machine.attempt(f"unshare --mount sh -c '{hide} && {start}'")
    assert done.returncode == 1
    assert done.stderr == "/run/secrets/gateway.cred gives no password; run make-secrets\n"
