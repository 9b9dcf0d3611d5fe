"""The real kernel as a host on the domain's network."""

import shutil
from pathlib import Path

from tests.lab import directory, kernel, site
from tests.lab.directory import DNS_NAME, PASSWORD
from tests.lab.domain import ADDRESSES, ETC
from tests.lab.shell import account_files

_FROM_PACKAGES = (
    "/etc/netconfig",
    "/etc/protocols",
    "/etc/services",
    "/etc/request-key.conf",
    "/etc/request-key.d/id_resolver.conf",
)
_BOOT = """
/busybox ip address flush dev eth0; /busybox ip address add {address}/24 dev eth0
/busybox hostname {host}
mkdir -p /var/lib/nfs/rpc_pipefs; mount -t rpc_pipefs none /var/lib/nfs/rpc_pipefs
"""


class DomainGuest(kernel.Guest):
    """The real kernel, as a client in the domain.

    It has nfs-common and krb5-user, and knows accounts by the numbers of the rid mapping.
    """

    modules = (*kernel.MODULES, "rpcsec_gss_krb5", "cts")

    def __init__(self, domain, scratch, host):
        self._domain, self._host = domain, host
        groups = {
            name.lower(): domain.unix_id(name) for name in (*directory.GROUPS, "Domain Users")
        }
        users = {name: (domain.unix_id(name), [groups["domain users"]]) for name in site.PEOPLE}
        files = account_files(users)
        files["etc/profile"] += _BOOT.format(address=ADDRESSES[host], host=host)
        files["etc/passwd"] += "nobody:x:65534:65534::/:/bin/false\n"
        groups |= {"root": 0, "nogroup": 65534}
        files["etc/group"] = "".join(f"{name}:x:{gid}:\n" for name, gid in groups.items())
        files |= {path[1:]: Path(path).read_text() for path in _FROM_PACKAGES}
        files |= {path[1:]: text for path, text in ETC.items()}
        with domain.network.entered():
            super().__init__(scratch, files)

    def _network(self):
        tap = self._host
        self._domain.gw.run(
            f"ip link delete {tap} || :; ip tuntap add {tap} mode tap; ip link set {tap} up\n"
            f"ip route add {ADDRESSES[self._host]} dev {tap}"
        )
        return f"tap,ifname={tap},script=no,downscript=no"

    def receive(self, source, path):
        shutil.copy(source, self.job / "received")
        self.run(f"install -D -m 600 /job/received {path}")

    def join(self):
        """Makes it ready for `mount -o sec=krb5`."""
        self.receive(self._domain.keytab(f"{self._host.upper()}$"), "/etc/krb5.keytab")
        self.run(f"printf '[General]\\nDomain = {DNS_NAME}\\n' >/etc/idmapd.conf; rpc.gssd")

    def kinit(self, name, options=""):
        self.run(f"{name} kinit {options} {name} <<<{PASSWORD}")
