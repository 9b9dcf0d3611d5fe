"""The Samba that most tests share, and gateways in front of it."""

import json
import os
import socket
import time
from contextlib import ExitStack, closing

from gateway.auth.private_realm import new_keytab
from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.nfs_session import User
from gateway.harness.samba import SERVICE_ACCOUNT, WINDOWS_ACLS, Group, PrivateSamba, free_port
from gateway.harness.smb_user import SmbUser
from tests.lab.member import DOMAIN, PRIMARY_GIDS, WORKGROUP, MemberSamba
from tests.lab.nfs import Client, Session

PASSWORD = "pw"
# Only a failing test waits so long. Any longer, and a lease or a retry timer could pass it instead.
PATIENCE_SECONDS = 50
# A cache that expired within that time would make up for a lost notification.
NO_EXPIRY = {"cache": {"max_age_seconds": 3600}}
UIDS = {SERVICE_ACCOUNT: 20000, "alice": 20001, "bob": 20002, "carol": 20003, "dave": 20004}
GROUPS = {
    "staff": Group(21000, ("alice", "bob")),
    "eng": Group(21001, ("bob", "carol")),
    "unmapped": Group(21002, ("alice", "carol"), mapped=False),
}
GATEWAY_ADDRESS = "127.0.0.2"
# With ACT_AS=user every test's gateway acts as its users. Relays connect from this address too.
ACTS_AS_USER = {"service": False, "user": True}[os.environ.get("ACT_AS", "service")]
_TICKETS_FROM = "127.0.0.1" if ACTS_AS_USER else ""
_KEYTAB = new_keytab()
AS_USER = {"act_as": "user"} | ({} if DOMAIN else {"ticket_key": "ticket.key"})
PEOPLE = ("alice", "bob", "carol")
ABE = "hide unreadable = yes\n"
SHARES = {
    "abe": WINDOWS_ACLS + ABE,
    "plain": WINDOWS_ACLS,
    "posix": "follow symlinks = no\n" + ABE,
}


def make_reachable(root):
    root.mkdir(exist_ok=True)
    for folder in (root, *root.parents):  # pytest's folders are private, and smbd acts as users.
        if not folder.stat().st_mode & 0o001:
            folder.chmod(folder.stat().st_mode | 0o011)


def new_samba(
    root, shares=SHARES, users=UIDS, groups=GROUPS, settings="", tickets_from=_TICKETS_FROM
):
    make_reachable(root)
    if DOMAIN:
        return MemberSamba(root, PASSWORD, users, groups, shares, settings)
    return PrivateSamba(root, PASSWORD, users, groups, shares, settings, tickets_from, _KEYTAB)


def crowd(size):
    """The uids of so many more users."""
    return {f"user{number}": 22000 + number for number in range(size)}


def user(name):
    if name == "root":
        return User(0)
    gids = [group.gid for group in GROUPS.values() if name in group.members]
    primary = PRIMARY_GIDS.get(name, PRIMARY_GIDS[""]) if DOMAIN else UIDS[name]
    return User(UIDS[name], [primary, *gids])


def smb_user(samba, name):
    return SmbUser(samba.port, name, PASSWORD, domain=WORKGROUP)


def export(samba, share, path=None, **keys):
    if ACTS_AS_USER and "act_as" not in keys:
        keys = AS_USER | keys
    return {
        "path": path or f"/{share}",
        "share": f"smb://127.0.0.1:{samba.port}/{share}",
        "credentials": "gateway.cred",
        "acl": "posix" if share.startswith("posix") else "windows",
        "clients": ["127.0.0.1(rw,insecure)"],
    } | keys


def export_as_user(samba, share, path=None, **keys):
    """For a Samba that was made with `tickets_from=GATEWAY_ADDRESS`."""
    return export(samba, share, path, **AS_USER, user_source_address=GATEWAY_ADDRESS, **keys)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, default=str)


def write_config(folder, exports, password=PASSWORD, credentials=None, database=None, **sections):
    """`credentials` are the lines of gateway.cred after the user's name, in place of a password."""
    folder.mkdir(exist_ok=True)
    (folder / "gateway.cred").touch(0o600)
    if DOMAIN and not credentials:
        credentials = {"domain": "CORP.EXAMPLE", "keytab": DOMAIN["keytab"]}
    lines = {"username": SERVICE_ACCOUNT} | (credentials or {"password": password})
    (folder / "gateway.cred").write_text("".join(f"{k}={v}\n" for k, v in lines.items()))
    if any("ticket_key" in keys for keys in exports):
        (folder / "ticket.key").touch(0o600)
        (folder / "ticket.key").write_bytes(_KEYTAB)
    tables = [(f"[{name}]", keys) for name, keys in sections.items()]
    tables += [("[[export]]", keys) for keys in exports]
    text = 'state_dir = "state"\n'
    if database:
        text += f"database = {_toml(database)}\n"
        (folder / "abegate.toml").touch(0o600)
    for header, keys in tables:
        text += "\n".join(["", header, *(f"{k} = {_toml(v)}" for k, v in keys.items()), ""])
    (folder / "abegate.toml").write_text(text)
    return folder / "abegate.toml"


class Gateway:
    """`abegate serve` on a port of its own."""

    def __init__(
        self, folder, exports, hosts=("127.0.0.1",), environment=None, port=None, **sections
    ):
        self.port = port or free_port()
        self.folder = folder
        sections["nfs"] = {"listen": [f"{h}:{self.port}" for h in hosts], **sections.get("nfs", {})}
        self.config = write_config(folder, exports, **sections)
        self.server = self._serve(environment)
        self._sessions = ExitStack()

    def _serve(self, environment):
        return GatewayProcess(self.config, "serve", environment=environment)

    @property
    def log(self):
        return self.server.log.read_text()

    def connect(self, minor_version=2, host="127.0.0.1", source=None):
        connection = socket.create_connection((host, self.port), source_address=source)
        return self._sessions.enter_context(closing(Session(connection, minor_version)))

    def session(self, **how):
        session = self.connect(**how)
        session.establish()
        session.finish_reclaim()
        return session

    def client(self, name, **how):
        return Client(self.session(**how), user(name))

    def hang_up(self):
        self._sessions.close()

    def restart(self):
        self.server.kill()
        self.server.start()

    def close(self):
        self.hang_up()
        status = self.server.stop()
        assert "Traceback" not in self.log, self.log
        assert status == 0, self.log


def eventually(probe, expected, seconds=PATIENCE_SECONDS):
    """Wait until `probe()` gives `expected`."""
    deadline = time.monotonic() + seconds
    while (found := probe()) != expected and time.monotonic() < deadline:
        time.sleep(0.02)
    assert found == expected, f"it is still {found!r}"
