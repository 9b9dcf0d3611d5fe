"""What `init` writes loads, passes `check` and is served."""

import asyncio
import os
import pty
import socket
import subprocess
import sys
from contextlib import closing

import pytest

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials, load_credentials
from gateway.config.loading import load_config
from gateway.harness.gateway_process import GatewayProcess
from gateway.harness.samba import free_port
from gateway.setup.initializing import InitOptions, initialize
from tests.lab import site
from tests.lab.nfs import Client, Session

pytestmark = pytest.mark.slow

CLIENTS = "127.0.0.1(rw,insecure)"


@pytest.fixture
def config(scratch):
    return scratch() / "etc" / "abegate.toml"


@pytest.fixture
def init(config, server):
    def run(password=site.PASSWORD, **changes):
        wishes = {
            "config_path": config, "server": f"127.0.0.1:{server.port}", "smb_conf": None,
            "shares": ["win"], "acl": None, "clients": (), "credentials": None, "force": False,
            "state_dir": config.parent / "state", "listen": "127.0.0.1:2049",
        }  # fmt: skip
        return initialize(
            InitOptions(**wishes | changes), lambda *_: Credentials("gateway", password)
        )

    return run


def listing_through_gateway(config, path):
    gateway = GatewayProcess(config, "serve")
    try:
        port = load_config(config).nfs.listen[0].port
        with closing(Session(socket.create_connection(("127.0.0.1", port)), 2)) as session:
            session.establish()
            session.finish_reclaim()
            return list(Client(session, site.user("alice")).listing(path))
    finally:
        assert gateway.stop() == 0


def place(config):
    listen = f"127.0.0.1:{free_port()}"
    return "--config", config, "--state-dir", config.parent / "state", "--listen", listen


def test_from_smb_conf(server, config, abegate, check):
    chosen = [f"--share={name}" for name in ("WIN", "posix", "lists", "R&D #1", "homes", "laser")]
    said = abegate(
        "init", *place(config), "--smb-conf", server.config, *chosen, "--clients", CLIENTS,
        "--user", "gateway", typed="pw\n",
    )  # fmt: skip
    assert "left out  homes: it is a different folder for each user" in said
    assert "# Left out laser: `printable = Yes`" in config.read_text()
    exports = {export.path: export for export in load_config(config).export}
    assert list(exports) == ["/win", "/posix", "/lists", "/R&D #1"]
    assert exports["/lists"].valid_users == ("gateway", "@staff")
    assert exports["/win"].credentials.stat().st_mode & 0o777 == 0o600
    assert asyncio.run(check(config, server.config)).troubles == {}
    (server.root / "R&D #1" / "plan").mkdir(exist_ok=True)
    assert listing_through_gateway(config, "/R&D #1") == ["plan/"]


def test_from_a_share_list(server, config, abegate):
    result = abegate(
        "init", *place(config), "--server", f"127.0.0.1:{server.port}", "--clients", CLIENTS,
        "--user", "gateway", "--json", typed="pw\n",
    )  # fmt: skip
    assert {share["share"] for share in result["left_out"]} == {"closed", "homes", "print$"}
    assert "`valid users`" in result["warnings"][0]
    warnings = {export["path"]: " ".join(export["warnings"]) for export in result["exports"]}
    assert "does not act as root" in warnings["/posix-plain-account"]
    assert {"/IPC$", "/laser", "/unlisted"}.isdisjoint(warnings)
    assert {(e.acl, e.read_only) for e in load_config(config).export} == {("posix", True)}
    (server.root / "frozen" / "old").mkdir(exist_ok=True)
    assert listing_through_gateway(config, "/frozen") == ["old/"]


def test_chosen_shares_with_a_stated_kind(init, config):
    result = init(shares=["WIN", "win", "unlisted", "nope", "laser", "gateway"], acl="windows")
    assert [d.share for d in result.drafts if not d.is_safe] == ["nope", "laser", "gateway"]
    exports = load_config(config).export
    assert [export.path for export in exports] == ["/win", "/unlisted"]
    assert (exports[0].acl, exports[0].is_read_only) == ("windows", False)
    (rule,) = exports[0].clients
    assert rule.networks[0].is_loopback
    assert not rule.options.writable


def test_rights_that_the_service_account_lacks(init, smb_conf):
    conf = smb_conf(
        "[global]\nfollow symlinks = no\n[a]\npath = /a\nvalid users = bob\nwrite list = bob\n"
        "[b]\npath = /b\nvalid users = @staff\nadmin users = LAB\\Gateway\n"
    )
    a, b = init(server=None, smb_conf=conf, shares=()).drafts
    assert [f.check for f in a.findings] == [*["admin users"] * 2, "valid users", "write list"]
    assert [f.detail for f in b.findings] == ["gateway is not in `admin users` of [global]"]


def test_files_are_replaced_only_by_force(init, config):
    _, credentials = init().written
    config.write_text("mine")
    with pytest.raises(SetupError, match=r"abegate\.toml exists; add --force"):
        init()
    assert config.read_text() == "mine"
    config.unlink()
    with pytest.raises(SetupError, match=r"abegate\.cred exists"):
        init()
    assert init(credentials=credentials).written == [config]
    credentials.chmod(0o644)
    init(force=True)
    assert credentials.stat().st_mode & 0o777 == 0o600
    assert sorted(config.parent.iterdir()) == [credentials, config]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password": "wrong"}, "refused the user name or password"),
        ({"server": None}, "give --smb-conf FILE, or --server HOST"),
        ({"server": "me:secret@127.0.0.1"}, "^--server is no host; write"),
        ({"server": "127.0.0.1/win"}, "--server is no host"),
        ({"server": "127.0.0.1:99999"}, "--server is no host"),
        ({"clients": ["127.0.0.1(wr)"]}, "not an export option"),
        ({"listen": "2049"}, "no address and port"),
    ],
)
def test_bad_input_writes_nothing(init, config, changes, message):
    with pytest.raises(SetupError, match=message):
        init(**changes)
    assert not config.parent.exists()


def test_no_safe_share_writes_nothing(config, abegate, smb_conf):
    conf = smb_conf("[a]\npath = /srv/a\nmsdfs proxy = \x1b[2Jbob\n")
    said = abegate("init", "--config", config, "--smb-conf", conf, status=1)
    assert "`msdfs proxy = \\x1b[2Jbob`" in said
    assert "nothing was written" in said
    assert not config.parent.exists()


def test_a_typed_password_is_not_shown(server, config):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "gateway", "init", "--config", config, "--user", "LAB\\gw"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    command += ["--smb-conf", server.config, "--share", "win"]
    with subprocess.Popen(command, **streams, start_new_session=True) as process:
        os.close(theirs)
        shown = b""
        while b"Password:" not in shown:
            shown += os.read(ours, 4096)
        os.write(ours, " sé=cret \n".encode())
        while b"Wrote" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert process.returncode == 0
    assert b"cret" not in shown
    assert load_credentials(config.with_suffix(".cred")) == Credentials("gw", " sé=cret ", "LAB")
