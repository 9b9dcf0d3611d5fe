"""An Active Directory domain on a closed network. `directory` describes its accounts."""

import itertools
import re
import shlex
from contextlib import ExitStack, closing, contextmanager

from gateway.acl.sid import Sid
from gateway.harness.samba import SERVICE_ACCOUNT, WINDOWS_ACLS
from gateway.harness.smb_user import SmbUser
from tests.lab import directory, random_tree, site
from tests.lab.admin import Admin
from tests.lab.directory import DNS_NAME, PASSWORD, REALM, WORKGROUP
from tests.lab.machines import SUBNET, Machine, Network

ADDRESSES = {
    "dc": "198.51.100.10",
    "files": "198.51.100.20",
    "bare": "198.51.100.21",
    "gw": "198.51.100.30",
    "client": "198.51.100.40",
    # Those that docs/kerberos.md sets up.
    "fs1": "198.51.100.120",
    "nfs1": "198.51.100.130",
    "desk1": "198.51.100.140",
}
RID_RANGE = "100000-999999"
NFS_PRINCIPAL = f"nfs/gw.{DNS_NAME}"
ETC = {
    # Host names outlast the controller, as they would with a second DNS server.
    "/etc/hosts": "127.0.0.1 localhost\n"
    + "".join(f"{address} {host}.{DNS_NAME} {host}\n" for host, address in ADDRESSES.items()),
    "/etc/resolv.conf": f"search {DNS_NAME}\nnameserver {ADDRESSES['dc']}\n",
    "/etc/krb5.conf": f"[libdefaults]\ndefault_realm = {REALM}\nrdns = false\n",
    "/etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
}

_GLOBAL = f"""\
[global]
workgroup = {WORKGROUP}
realm = {REALM}
interfaces = {{address}}/24
bind interfaces only = yes
disable netbios = yes
load printers = no
disable spoolss = yes
"""
_ADMIN = f"admin users = {WORKGROUP}\\{SERVICE_ACCOUNT}\n"
_CONTROLLER = """\
netbios name = DC
server role = active directory domain controller
server services = s3fs rpc ldap cldap kdc winbindd dns
prefork children = 1
idmap_ldb:use rfc2307 = yes
"""
_MEMBER = f"""\
security = ads
kerberos method = secrets and keytab
idmap config * : backend = tdb
idmap config * : range = 3000-7999
idmap config {WORKGROUP} : backend = rid
idmap config {WORKGROUP} : range = {RID_RANGE}
"""
_SAM = "-H /var/lib/samba/private/sam.ldb"


class FileServer(Machine):
    """A Samba in the domain.

    Its /etc/samba/smb.conf has `shares`, whose folders are `root / name`.
    """

    port = 445
    password = PASSWORD

    def configure(self, settings, shares):
        self.root = self.disk / "shares"
        site.make_reachable(self.root)
        text = _GLOBAL.format(address=self.address) + settings
        for name, lines in shares.items():
            (self.root / name).mkdir()
            (self.root / name).chmod(0o777)
            text += f"\n[{name}]\npath = {self.root / name}\nread only = no\n{lines}"
        self.write("/etc/samba/smb.conf", text)

    def export(self, share, path=None, sec="sys", **keys):
        """An [[export]] for every client in the lab. `sec` is as in exports(5): "krb5:krb5p"."""
        clients = [f"{who}(rw,insecure,sec={sec})" for who in ("127.0.0.1", SUBNET)]
        ours = {"share": f"smb://{self.name}/{share}", "clients": clients}
        return site.export(self, share, path, act_as="service") | ours | keys

    def user(self, name):
        """A user's own SMB connection, by NTLM. Close it."""
        return SmbUser(self.port, name, PASSWORD, self.address, WORKGROUP)


class Domain:
    """Three machines:

    `dc`     the controller, with DNS. It serves the share abe.
    `files`  a member with winbind (also in NSS) and the rid mapping. It serves `site.SHARES`.
    `gw`     for gateways. It has no winbind; its /etc/krb5.keytab holds NFS_PRINCIPAL.

    `sids` has each account's SID by name. Tests share the domain, and winbind remembers
    memberships, so a test that changes accounts should make its own.
    """

    def __init__(self, root, stack):
        self._root = root
        self._numbers = itertools.count()
        self._keytabs = {}
        self.sids = {}
        self.network = stack.enter_context(closing(Network(root / "network", ETC)))
        self.dc = stack.enter_context(self.machine("dc", FileServer))
        self.gw = stack.enter_context(self.machine("gw"))
        self._provision()
        self.start_dc()
        self.gw.receive(self.keytab(NFS_PRINCIPAL), "/etc/krb5.keytab")

    def _provision(self):
        self.dc.run(
            f"samba-tool domain provision --realm={REALM} --domain={WORKGROUP} --use-rfc2307"
            f" --server-role=dc --host-ip={self.dc.address} --adminpass={PASSWORD}"
        )
        self.dc.configure(_CONTROLLER + _ADMIN, {"abe": WINDOWS_ACLS + site.ABE})
        self.dc.run("samba_spnupdate")  # It adds ldap/dc, as a controller with DNS updates does.
        self.ldif(directory.everyone())
        self.ldif(directory.change("alice", "replace", "primaryGroupID", self.rid("interns")))

    def machine(self, host, kind=Machine):
        """A context with a further machine, one of ADDRESSES."""
        return closing(kind(self.network, self._root / host, f"{host}.{DNS_NAME}", ADDRESSES[host]))

    @contextmanager
    def member(self, host, shares, settings=""):
        with self.machine(host, FileServer) as server:
            server.configure(_MEMBER + settings, shares)
            server.run("sed -i -E 's/^(passwd|group):.*/& winbind/' /etc/nsswitch.conf")
            server.run(f"net ads join --no-dns-updates -U Administrator%{PASSWORD}; winbindd; smbd")
            server.wait_until(f"wbinfo --ping-dc && : </dev/tcp/{server.address}/445")
            yield server

    def add_file_server(self, stack):
        self.files = stack.enter_context(self.member("files", site.SHARES, _ADMIN))
        self.files.run(
            "net sam createlocalgroup serverlocal\n"
            f"net sam addmem serverlocal '{WORKGROUP}\\domainlocal'"
        )
        self.sids["serverlocal"] = Sid(self.files.run("net sam show serverlocal").split()[-1])

    def start_dc(self):
        """Returns once it answers. The file server's winbind may take longer to notice."""
        self.dc.run("samba")
        for port in (53, 88, 135, 389, 445):
            self.dc.wait_until(f": </dev/tcp/{self.dc.address}/{port}")
        self.dc.wait_until(f"smbclient //{self.dc.name}/abe -U gateway%{PASSWORD} -c quit")

    def stop_dc(self):
        """Its children end with it; until they have, some hold its ports."""
        self.dc.run("kill $(cat /run/samba/samba.pid)")
        self.dc.wait_until(f'[ -z "$(ss -Htuln src {self.dc.address})" ]')

    def ldif(self, text, options=""):
        """Changes the directory, also while the controller is down, and updates `sids`."""
        found = self.dc.run(
            f"ldbmodify {_SAM} {options} >&2\n"
            f"ldbsearch {_SAM} '(sAMAccountName=*)' sAMAccountName objectSid",
            text,
        )
        for record in found.split("\n\n"):
            if values := dict(re.findall(r"^(sAMAccountName|objectSid): (.*)", record, re.M)):
                self.sids[values["sAMAccountName"]] = Sid(values["objectSid"])

    def rid(self, name):
        return int(self.sids[name].rpartition("-")[2])

    def unix_id(self, name):
        """A domain account's uid or gid on the file server."""
        return int(RID_RANGE.partition("-")[0]) + self.rid(name)

    def keytab(self, principal):
        """A file with the keys of, say, "gateway", "CLIENT$" or NFS_PRINCIPAL. Do not change it."""
        if principal not in self._keytabs:
            path = self._root / f"{next(self._numbers)}.keytab"
            self.dc.run(f"samba-tool domain exportkeytab {path} --principal='{principal}'")
            self._keytabs[principal] = path
        return self._keytabs[principal]

    def ticket(self, name, lifetime=None, keytab=None):
        """A new ticket cache's path, from kinit. `lifetime` is in seconds."""
        path = self._root / f"{next(self._numbers)}.ccache"
        words = ["kinit", "-c", str(path)]
        words += ["-l", f"{lifetime}s"] if lifetime else []
        words += ["-k", "-t", str(keytab)] if keytab else []
        self.gw.run(shlex.join([*words, name]), PASSWORD)
        return path

    def admin(self, server):
        """The service account's SMB connection to `files` or `dc`. Close it."""
        with self.network.entered():
            return Admin(server, self.sids, host=server.address, domain=WORKGROUP)

    def tree_accounts(self):
        """For `random_tree.build` on `files`."""
        groups = (*list(directory.GROUPS)[:6], *directory.TEAMS[::19], "Domain Users")
        local = int(self.files.run(f"wbinfo --sid-to-gid {self.sids['serverlocal']}"))
        return random_tree.Accounts(
            {name: self.unix_id(name) for name in site.PEOPLE},
            (*groups, "serverlocal"),
            (*map(self.unix_id, groups), local),
        )


@contextmanager
def running(root):
    with ExitStack() as stack:
        domain = Domain(root, stack)
        domain.add_file_server(stack)
        yield domain
