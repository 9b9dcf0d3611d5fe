"""The manifests' pods against PostgreSQL and Samba, set up as docs/containers.md says."""

import dataclasses
import json
import re
import shutil
import textwrap
from contextlib import closing

import pytest
import yaml

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace
from gateway.harness.nfs_session import Step
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Op
from tests.lab import containers, kernel, kubernetes, postgres, site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.certificates import Authority
from tests.lab.containers import Switch, nfs_session
from tests.lab.kubernetes import GATEWAYS, Pod
from tests.lab.nfs import Client

pytestmark = pytest.mark.slow

NODE = "192.0.2.1"
PODS = {"nfs-0": "192.0.2.10", "nfs-1": "192.0.2.11"}
# Each Service's name leads straight to a pod. The node is also the servers' machine.
NAMES = {
    "db.example.com files.example.com": NODE,
    "nfs-0.abegate.svc nfs-0.abegate.svc.cluster.local": PODS["nfs-0"],
    "nfs-1.abegate.svc nfs-1.abegate.svc.cluster.local policy.abegate.svc": PODS["nfs-1"],
}
WITHOUT_A_CLUSTER = 'kubectl() { command kubectl "$@" --dry-run=client -o yaml; echo ---; }\n'


def documented(words):
    page = (containers.ROOT / "docs/containers.md").read_text()
    (block,) = (text for text in re.findall(r"(?s)```sh\n(.*?) *```", page) if words in text)
    return textwrap.dedent(block)


class Cluster:
    def __init__(self, scratch, gateway_container, switch):
        self._switch, self._new_container = switch, gateway_container
        self.node, self.folder, enter = switch.host, scratch(), switch.stack.enter_context
        with self.node.network.entered():
            shares = dict.fromkeys(("projects", "volumes"), site.SHARES["abe"])
            users, settings = site.UIDS | {"kubernetes": 3000}, f"interfaces = 127.0.0.1 {NODE}\n"
            samba = site.new_samba(scratch(), shares, users, settings=settings)
            samba.port = 445
            self.admin = enter(closing(Admin(enter(samba.running()))))
            self.database = enter(closing(postgres.Postgres(scratch(), NODE, 5432)))
        self._prepare_servers()
        self.shell(documented("openssl"))
        made = self.shell(WITHOUT_A_CLUSTER + documented("create secret"))
        self._secrets = list(filter(None, yaml.safe_load_all(made)))
        self.pods = {name: self.start_pod(name, address) for name, address in PODS.items()}

    def _prepare_servers(self):
        admin, database = self.admin, self.database
        admin.secure("/projects", admin.acl("staff"))
        for name, readers in {"a": "alice:m", "b": "alice bob", "c": "bob"}.items():
            admin.write(f"/projects/{name}", b"text", admin.acl(readers))
        acl = admin.acl("alice:m", flags=INHERITABLE)
        may_add_folders = rights.READ | rights.RUN | rights.APPEND_DATA
        driver = Ace(ALLOW, 0, may_add_folders, admin.sids["kubernetes"])
        admin.secure("/volumes", dataclasses.replace(acl, dacl=(driver, *acl.dacl)))
        tls = Authority(database.root).issue("database", ["db.example.com"])
        shutil.chown(tls["key"], "postgres")

        settings = {"ssl_cert_file": tls["certificate"], "ssl_key_file": tls["key"], "ssl": "on"}
        for name, value in settings.items():
            database.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        database.sql("SELECT pg_reload_conf()")
        database.sql("CREATE DATABASE abegate OWNER abegate")
        shutil.copy(tls["ca"], self.folder / "database-ca.pem")
        (self.folder / "database-password").write_text(postgres.PASSWORD + "\n")
        (self.folder / "files.cred").write_text(f"username=gateway\npassword={site.PASSWORD}\n")

    def start_pod(self, name, address):
        pod = Pod(self._new_container(self._switch.plug_in(name, address)), name, self._secrets)
        running = pod.container.running(
            lambda: pod.passes("readinessProbe", self.node), pod.spec["args"]
        )
        self._switch.stack.enter_context(running)
        return pod

    def shell(self, script):
        return self.node.run(f"cd {self.folder}\n{script}")


@pytest.fixture(scope="module")
def cluster(scratch, gateway_container):
    with closing(Switch(scratch, NODE, NAMES)) as switch:
        yield Cluster(scratch, gateway_container, switch)


def test_each_gateway_has_its_name_and_the_same_handles(cluster):
    handles = set()
    for name in GATEWAYS:
        with nfs_session(cluster.node, f"{name}.abegate.svc") as session:
            for user, names in {"alice": ["a", "b"], "bob": ["b", "c"]}.items():
                client = Client(session, site.user(user))
                assert client.listing(f"/by-user/{user}/projects") == names
            clients = cluster.pods[name].container.attempt("abegate", "clients")
            assert NODE in clients.stdout, clients
            handles.add(client.handle("/by-user/bob/projects/c"))
        lines = list(map(json.loads, cluster.pods[name].container.log.read_text().splitlines()))
        assert f"took over {name}" in [line["message"] for line in lines]
        assert {line["level"].lower() for line in lines} == {"info"}, lines
    assert len(handles) == 1


def test_every_replica_of_the_policy_service_has_a_gateway_and_wants_an_admin(cluster):
    script = documented("ABEGATE_CONNECT")
    for name in "policy", "nfs-0":
        assert "alice" in cluster.shell(script.replace("=policy.", f"={name}."))
        service = kubernetes.find("Service", name)["spec"]
        assert all(
            cluster.pods["nfs-0"].port(p["targetPort"]) == p["port"] for p in service["ports"]
        )
    as_the_service = script.replace("=admin.", "=policy.")
    done = cluster.node.attempt(f"cd {cluster.folder}\n{as_the_service}")
    assert done.returncode
    assert "cannot reach the admin service" in done.stderr


def test_the_kernel_does_what_the_driver_would(cluster, scratch):
    storage = kubernetes.find("StorageClass", "abegate")
    volume = kubernetes.find("PersistentVolume", "abegate-by-user")["spec"]
    dynamic, static = storage["parameters"], volume["csi"]["volumeAttributes"]
    folder = re.sub(r"\$\{.*?\}", "name", dynamic["subDir"])
    kernel.unpacked_kernel()  # The node cannot download it.
    with cluster.node.network.entered():
        guest = kernel.Guest(scratch(), {})
    # The guest reaches only loopback ports, and comes from none below 1024.
    relays = [
        cluster.node.start(
            f"exec socat TCP-LISTEN:{port},bind=127.0.0.1,fork TCP:{to['server']}:2049,lowport"
        )
        for port, to in {1: dynamic, 2: static}.items()
    ]

    def mount(port, path, where, spec):
        return guest.mount_command(port, path, where, ",".join(spec["mountOptions"]))

    try:
        cluster.node.wait_until("[ $(ss -Hltn 'sport <= 2' | wc -l) = 2 ]")
        said = guest.run(f"""
            {mount(1, dynamic["share"], "/mnt/controller", storage)}
            umask 022; mkdir /mnt/controller/{folder}; umount /mnt/controller
            {mount(1, f"{dynamic['share']}/{folder}", "/mnt/pod", storage)}
            as_user 20001 20001 sh -c 'echo written >/mnt/pod/file'
            as_user 20002 20002 cat /mnt/pod/file 2>&1 || :
            {mount(2, static["share"], "/mnt/views", volume)}
            as_user 20002 20002 ls /mnt/views/bob/projects
            umount /mnt/pod /mnt/views
        """)
    finally:
        guest.stop()
        for relay in relays:
            relay.terminate()
            relay.wait()
    assert said == "cat: /mnt/pod/file: Permission denied\nb\nc\n"
    assert cluster.admin.on_disk(f"/volumes/{folder}/file").read_text() == "written\n"


def test_a_pod_without_its_database_is_alive_but_not_ready(cluster):
    pod = cluster.pods["nfs-1"]
    with cluster.node.network.entered(), cluster.database.down():
        site.eventually(lambda: pod.passes("readinessProbe", cluster.node), False)
        assert pod.passes("livenessProbe", cluster.node)
        assert pod.passes("startupProbe", cluster.node)
    for pod in cluster.pods.values():
        site.eventually(lambda pod=pod: pod.passes("readinessProbe", cluster.node), True)


def test_a_new_pod_at_another_address_gives_a_client_its_lock_back(cluster):
    path, owner = "/by-user/alice/projects/a", b"the node"
    with nfs_session(cluster.node, PODS["nfs-0"], owner=owner) as session:
        alice = Client(session, site.user("alice"))
        handle = alice.handle(path)
        alice.lock(handle, alice.open(handle, opens.SHARE_BOTH), 0, 10)
        cluster.pods["nfs-0"].container.process.kill()
    cluster.start_pod("nfs-0", "192.0.2.12")
    with nfs_session(cluster.node, "192.0.2.12", owner=owner, reclaims=True) as session:
        alice = Client(session, site.user("alice"))
        who = basics.StateOwner(session.client_id, b"%d" % alice.user.uid)
        reclaim = opens.OpenArgs(0, opens.SHARE_BOTH, 0, who, None, opens.ClaimPrevious(0))
        alice.lock(handle, alice.call(handle, Step(Op.OPEN, reclaim)).stateid, 0, 10, reclaim=True)
        session.finish_reclaim()
    with nfs_session(cluster.node, PODS["nfs-1"]) as session:
        rival = Client(session, site.user("alice"))
        stateid = rival.open(handle, opens.SHARE_BOTH)
        with pytest.raises(NfsError, match="DENIED"):
            rival.lock(handle, stateid, 0, 10)
