"""Two gateway machines under keepalived, on a switch with Samba, PostgreSQL and the real kernel."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

from tests.lab import kernel, packages, site
from tests.lab.admin import Admin
from tests.lab.domain import ETC
from tests.lab.machines import SUBNET, Network
from tests.lab.member import DOMAIN
from tests.lab.nfs import Client, Session
from tests.lab.postgres import Postgres
from tests.lab.shell import account_files

EXAMPLE = Path(__file__).parents[2] / "deploy/keepalived/keepalived.conf"
SERVERS, SERVICE_ADDRESS = "192.0.2.1", "192.0.2.50"


def _run(network, script):
    with network.entered():
        return packages.output("sh", "-ec", script)


def _link_to_the_domain(switch):
    script = f"""ip link add cluster type veth peer name domain netns {switch.pid}
        ip address add 203.0.113.1/30 dev cluster; ip link set cluster up
        ip route add 192.0.2.0/24 via 203.0.113.2"""
    packages.output("sh", "-ec", script)
    _run(
        switch,
        f"""ip address add 203.0.113.2/30 dev domain; ip link set domain up
        ip route add {SUBNET} via 203.0.113.1; echo 1 >/proc/sys/net/ipv4/ip_forward""",
    )


class _Guest(kernel.Guest):
    def _network(self):
        return "tap,ifname=guest,script=no,downscript=no"


class GatewayMachine:
    """A machine with a gateway and keepalived."""

    def __init__(self, cluster, name, address, scratch):
        self.address, self._name, self._switch = address, name, cluster.switch
        self._stack = stack = ExitStack()
        self.network = stack.enter_context(
            closing(Network(scratch() / name, ETC if DOMAIN else {}))
        )
        _run(self._switch, f"ip link add {name} type veth peer name eth0 netns {self.network.pid}")
        self.plug_in()
        _run(self.network, f"ip address add {address}/24 dev eth0; ip link set eth0 up")
        if DOMAIN:
            _run(self.network, f"ip route add {SUBNET} via {SERVERS}")
        share = f"smb://{SERVERS}:{cluster.samba.port}/abe"
        export = site.export(cluster.samba, "abe", clients=["192.0.2.0/24(rw,insecure)"])
        export["share"] = share
        with self.network.entered():
            self.gateway = site.Gateway(
                scratch(), [export], ["0.0.0.0"], port=2049, database=cluster.database,
                monitoring={"listen": "127.0.0.1:9349"},
            )  # fmt: skip
        stack.callback(self.gateway.close)
        self.start_keepalived()
        stack.callback(self.stop_keepalived)

    def start_keepalived(self):
        folder = self.gateway.folder
        # It refuses a configuration that is executable, as a checkout's may be.
        (folder / "keepalived.conf").write_text(EXAMPLE.read_text())
        command = ["keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp"]
        command += [
            "-f",
            folder / "keepalived.conf",
            "-p",
            folder / "pid",
            "-r",
            folder / "vrrp.pid",
        ]
        with self.network.entered(), (folder / "keepalived.log").open("ab") as log:
            self._keepalived = subprocess.Popen(
                command, stderr=log, env=packages.PATH | {"TMPDIR": os.fspath(folder)}
            )

    def stop_keepalived(self):
        self._keepalived.send_signal(signal.SIGTERM)
        self._keepalived.wait(site.PATIENCE_SECONDS)

    def start_gateway(self):
        with self.network.entered():
            self.gateway.server.start()

    def plug_in(self):
        _run(self._switch, f"ip link set {self._name} master switch up")

    def cut_off(self):
        """Its link stays up, and every packet is dropped."""
        _run(self._switch, f"ip link set {self._name} nomaster")

    @property
    def has_address(self):
        return f" {SERVICE_ADDRESS}/" in _run(self.network, "ip address show eth0")

    def close(self):
        self._stack.close()


class Cluster:
    """Two gateway machines, and all that they need."""

    def __init__(self, scratch):
        with ExitStack() as stack:
            self.switch = stack.enter_context(closing(Network(scratch() / "switch", {})))
            _run(
                self.switch,
                f"""ip link add switch address 02:00:00:00:00:01 type bridge
                ip address add {SERVERS}/24 dev switch; ip link set switch up
                ip tuntap add guest mode tap; ip link set guest master switch up""",
            )
            if DOMAIN:
                _link_to_the_domain(self.switch)
            settings, shares = f"interfaces = 127.0.0.1 {SERVERS}\n", {"abe": site.SHARES["abe"]}
            with self.switch.entered():
                samba = site.new_samba(scratch(), shares, settings=settings)
                self.samba = stack.enter_context(samba.running())
                for file in samba.ticket_key.parent.glob("127.0.0.1.conf"):  # With ACT_AS=user.
                    for address in ("192.0.2.11", "192.0.2.12"):
                        file.with_name(f"{address}.conf").hardlink_to(file)
                self.admin = stack.enter_context(closing(Admin(samba)))
                postgres = stack.enter_context(closing(Postgres(scratch(), SERVERS)))
                self.database = postgres.new_database()
            self.machines = [
                stack.enter_context(closing(GatewayMachine(self, name, address, scratch)))
                for name, address in (("one", "192.0.2.11"), ("two", "192.0.2.12"))
            ]
            kernel.unpacked_kernel()  # This network leads nowhere.
            with self.switch.entered():
                self.guest = _Guest(scratch(), account_files({"alice": site.user("alice")}))
            stack.callback(self.guest.stop)
            self._stack = stack.pop_all()

    def roles(self):
        """The machine that has the service address, and the other."""
        site.eventually(lambda: sum(one.has_address for one in self.machines), 1)
        return sorted(self.machines, key=lambda one: not one.has_address)

    def client(self, name, address):
        with self.switch.entered():
            session = Session(socket.create_connection((address, 2049)))
        self._stack.callback(session.close)
        session.establish()
        session.finish_reclaim()
        return Client(session, site.user(name))

    def close(self):
        self._stack.close()
