"""`init --prepare-samba` on a Samba that has never heard of the gateway."""

from contextlib import closing

import pytest
from smb.smb_structs import OperationFailure

from gateway.config.credentials import load_credentials
from gateway.config.loading import load_config
from gateway.harness.smb_user import SmbUser
from gateway.setup.gateway_settings import with_include, without_include
from tests.lab.samba_machine import Machine

SHARES = {
    "posix": "",
    "team": "valid users = @staff\nread only = yes\nwrite list = alice\nhosts allow = 127.0.0.1",
    "R&D #1": "vfs objects = acl_xattr\nread only = yes",
}
with_samba = pytest.mark.newer_samba


@pytest.fixture
def machine(start_samba, scratch):
    samba = start_samba(shares=SHARES, settings="admin users =", tickets_from="")
    for share in SHARES:
        (samba.root / share / "f").write_text("text")
        (samba.root / share / "f").chmod(0o666)
    return Machine(samba, scratch())


@with_samba
def test_it_makes_the_account_serves_every_share_and_is_undone(machine):
    samba = machine.samba
    samba.run("pdbedit", "--delete", "--user", "gateway")
    before = samba.config.read_bytes(), machine.accounts()
    planned = machine.prepare("--user", "gateway", "--dry-run", "--json")["steps"]
    assert (samba.config.read_bytes(), machine.accounts()) == before
    assert not machine.config.parent.exists()
    assert machine.prepare("--user", "gateway", "--json")["steps"] == planned
    assert "make the SMB account gateway" in planned
    assert samba.config.with_name("smb.conf.before-abegate").read_bytes() == before[0]
    assert [e.path for e in load_config(machine.config).export] == [f"/{name}" for name in SHARES]
    said = machine.abegate("check", "--verbose")
    assert "alice gets a session" in said

    with machine.serving() as (alice, bob, carol):
        alice.put("/team/f", b"hers")
        assert [one.contents("/team/f") for one in (alice, bob, carol)] == [b"hers", b"hers", None]
        assert (bob.access("/team/f"), carol.contents("/R&D #1/f")) == (1, b"text")
    # To every other address the service account is a user like any other.
    password = load_credentials(machine.config.with_suffix(".cred")).password
    with closing(SmbUser(samba.port, "gateway", password)) as smb, pytest.raises(OperationFailure):
        smb.connection.listPath("team", "/")

    key = load_config(machine.config).export[0].ticket_key
    kept = key.read_bytes(), machine.config.read_bytes(), samba.config.read_bytes()
    assert machine.prepare("--json")["steps"] == []
    assert (key.read_bytes(), machine.config.read_bytes(), samba.config.read_bytes()) == kept
    assert key.stat().st_mode & 0o777 == 0o600
    machine.abegate("init", "--unprepare-samba")
    assert (samba.config.read_bytes(), machine.accounts()) == before
    assert not key.parent.exists()


@with_samba
@pytest.mark.once
def test_an_account_is_kept_and_later_edits_of_smb_conf_count(machine):
    samba, accounts = machine.samba, machine.accounts()
    assert "password is missing" in machine.prepare("--user", "gateway", status=1)
    machine.prepare("--user", "gateway", typed="pw\n")
    text = samba.config.read_text().replace("@staff", "bob")
    samba.config.write_text(f"{text}[later]\npath = {samba.root / 'posix'}\nvalid users = carol\n")
    machine.prepare("--force")
    with machine.serving() as users:
        assert [one.contents("/team/f") for one in users] == [None, b"text", None]
        assert [one.contents("/later/f") for one in users] == [None, None, b"text"]

    machine.config.with_name("samba").joinpath("127.0.0.3.conf").unlink()
    said = machine.abegate("check", status=1)
    assert "alice gets no session" in said
    assert "--prepare-samba" in said
    machine.abegate("init", "--unprepare-samba")
    assert machine.accounts() == accounts
    assert "abegate" not in samba.config.read_text().replace(str(samba.root), "")


def test_a_bad_place_or_name_changes_nothing(machine):
    before, home = machine.samba.config.read_bytes(), machine.config.parent.parent
    assert "cannot be 'root'" in machine.prepare("--user", "root", status=1)
    assert "cannot be 'a\"b'" in machine.prepare("--user", 'a"b', status=1)
    machine.config = home / "100%" / "abegate.toml"
    assert "cannot name the folder" in machine.prepare(status=1)
    machine.config = home / "etc" / "abegate.toml"
    home.chmod(0o777)
    assert f"others than root may write to {home}" in machine.prepare(status=1)
    assert (machine.samba.config.read_bytes(), list(home.iterdir())) == (before, [])


@pytest.mark.parametrize("text", [b"", b"[a]\npath = /a", b"[a]\r\npath = /\xe9\r\n", b"[a]\n\n\n"])
def test_the_include_line_comes_and_goes_without_a_trace(text, tmp_path):
    prepared = with_include(text, tmp_path)
    assert with_include(prepared, tmp_path) == prepared != text
    assert without_include(prepared, tmp_path) == text


@pytest.mark.parametrize(
    ("added", "expected"),
    [
        (b"[b]\n", b"[a]\n[b]\n"),
        (b"# c\nlog level = 1\n", b"[a]\n\n[global]\n# c\nlog level = 1\n"),
    ],
)
def test_what_was_added_after_the_include_line_stays_in_its_section(added, expected, tmp_path):
    assert without_include(with_include(b"[a]\n", tmp_path) + added, tmp_path) == expected


def test_running_it_again_widens_nothing_and_loses_no_password(machine):
    samba, settings = machine.samba, machine.config.with_name("samba") / "127.0.0.2.conf"
    samba.run("pdbedit", "--delete", "--user", "gateway")
    machine.prepare("--user", "gateway", "--share", "team")
    machine.prepare("--user", "gateway", "--share", "team", "--force", typed="new\n")
    SmbUser(samba.port, "gateway", "new").close()

    machine.config.with_suffix(".cred").rename(machine.config.with_name("elsewhere"))
    machine.config.write_text(machine.config.read_text().replace("abegate.cred", "elsewhere"))
    assert machine.prepare("--json")["steps"] == []
    assert "[posix]" not in settings.read_text()

    samba.config.write_text(samba.config.read_text().replace("# Added by", "log level = 0\n#"))
    machine.abegate("init", "--unprepare-samba")
    assert "include" not in samba.config.read_text()
    assert not settings.parent.exists()
