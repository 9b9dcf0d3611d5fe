"""Reading smb.conf through testparm, carrying it over, and comparing exports with it."""

import subprocess
import tomllib
from pathlib import Path

import pytest

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import ExportConfig
from gateway.harness.samba import WINDOWS_ACLS
from gateway.setup.findings import Check
from gateway.setup.from_smb_conf import draft_from_smb_conf, local_host
from gateway.setup.rendering import render
from gateway.setup.smb_conf import read_smb_conf
from gateway.setup.smb_conf_checks import check_against_smb_conf

SOUND = "[global]\nfollow symlinks = no\nread only = no\n"


@pytest.fixture
def top(tmp_path):
    (tmp_path / "top").mkdir()
    (tmp_path / "top").chmod(0o777)
    return tmp_path / "top"


@pytest.fixture
def drafts(smb_conf, top):
    def read(text, chosen=()):
        conf = read_smb_conf(smb_conf(f"{SOUND}path = {top}\n{text}"))
        found = draft_from_smb_conf(conf, Endpoint("127.0.0.1", 445), chosen, ["127.0.0.1(rw)"])
        return {draft.share: draft for draft in found}

    return read


@pytest.fixture
def compare(smb_conf, findings, top):
    def run(text, *others, **keys):
        usual = {"path": "/a", "share": "smb://127.0.0.1/a", "credentials": "c", "acl": "posix"}
        usual["clients"] = ["127.0.0.1(rw)"]
        exports = [ExportConfig.model_validate(usual | one) for one in (keys, *others)]
        conf = read_smb_conf(smb_conf(f"{SOUND}path = {top}\n[a]\n{text}\n"))
        check_against_smb_conf(Check(findings.append), conf, exports)
        return findings.troubles

    return run


def test_lists_are_carried_over_as_samba_reads_them(drafts, tmp_path):
    (tmp_path / "more.conf").write_text("[two words]\ncopy = a\nwriteable = no\nread list =\n")
    found = drafts(
        "invalid users = root\nwinbind separator = +\n"
        '[a]\nValid Users = %S, +staff @"Domain Users" LAB+bob\nread list = carol\n'
        f"write list = &+eng\ninclude = {tmp_path}/more.conf\n"
        "[b]\nvfs object = acl_xattr\nacl_xattr:IgnoreSystemACLs = True\nstrict rename = yes\n"
    )
    a, copied, b = (draft.export() for draft in found.values())
    assert a.valid_users == ("a", "@staff", "@Domain Users", "LAB\\bob")
    assert (a.invalid_users, a.read_list, a.write_list) == (("root",), ("carol",), ("@eng",))
    assert (a.acl, a.is_read_only) == ("posix", False)
    assert (copied.valid_users[0], copied.read_list, copied.is_read_only) == ("two words", (), True)
    assert (b.acl, b.watch, found["b"].remarks) == ("windows", "tree", [])


@pytest.mark.parametrize("member", ["%U", "&netgroup", "@S-1-1-0", "@@staff", "%D\\bob"])
def test_a_list_that_cannot_be_carried_over(drafts, member):
    (draft,) = drafts(f"[a]\ninvalid users = bob {member}\n").values()
    assert not draft.is_safe
    assert "`invalid users` cannot be carried over" in draft.remarks[0]


def test_names_and_settings_stay_text(drafts):
    found = drafts('[50% "off"?]\nveto files = /\x1b/\n[by-user]\n[..]\n[a\x1bb]\n[a\\b]\n[a/b]\n')
    text = render(list(found.values()), ["one\nline"], Path("c"), Path("/s"), "[::]:2049")
    (export,) = tomllib.loads(text)["export"]
    assert ExportConfig.model_validate(export).share.name == '50% "off"?'
    assert text.count("# Left out") == 5


def test_an_unknown_share(drafts):
    with pytest.raises(SetupError, match="no share b; choose from its shares: a"):
        drafts("[a]\n", ["b"])


@pytest.mark.parametrize(
    ("settings", "host", "port"),
    [
        ("", "127.0.0.1", 445),
        ("smb ports = 139 4455\ninterfaces = 192.0.2.7", "127.0.0.1", 4455),
        ("bind interfaces only = yes\ninterfaces = eth0 192.0.2.7/24", "192.0.2.7", 445),
        ("bind interfaces only = yes\ninterfaces = 192.0.2.7 127.0.0.0/8", "127.0.0.1", 445),
    ],
)
def test_where_samba_listens(smb_conf, settings, host, port):
    conf = read_smb_conf(smb_conf(f"[global]\n{settings}\n"))
    assert (local_host(conf), conf.ports[0]) == (host, port)


def test_what_cannot_be_read(smb_conf, monkeypatch):
    with pytest.raises(SetupError, match="give its address with --server"):
        local_host(read_smb_conf(smb_conf(SOUND + "bind interfaces only = yes\ninterfaces = e0\n")))
    with pytest.raises(SetupError, match="Samba cannot load"):
        read_smb_conf(smb_conf("[a]\nread only = perhaps\n"))
    monkeypatch.setenv("PATH", "/nowhere")
    with pytest.raises(SetupError, match="cannot run testparm"):
        read_smb_conf(smb_conf(SOUND))


UNSAFE = [
    "available = no", "printable = yes", "msdfs proxy = \\s\\t", "path = /srv/%m",
    "veto files = /%u/", "dont descend = %G", "force user = %U",
    "preexec close = yes", "root preexec close = yes", "nt acl support = no",
    "follow symlinks = yes", "vfs objects = acl_xattr", "vfs objects = zfsacl",
    "delete veto files = yes\nveto files = /.*/", "veto files : bob = /secret/",
    f"wide links = yes\nfollow symlinks = yes\n{WINDOWS_ACLS}",
]  # fmt: skip
DIFFERENT = [
    "hide unwriteable files = yes", "hide new files timeout = 5",
    "inherit owner = yes", "inherit permissions = yes", "locking = no", "ea support = no",
    "msdfs root = yes", "vfs objects = recycle", "hide files : @staff = /x/",
    "vfs objects = shadow_copy2", "vfs objects = streams_xattr worm",
]  # fmt: skip
HARMLESS = [
    "", "path = /srv/%S", "wide links = yes", f"follow symlinks = yes\n{WINDOWS_ACLS}",
    "delete veto files = yes", "veto files : bob =", "vfs objects = catia fruit streams_xattr",
    "hosts allow = 10.", "force user = bob", "force group = staff", "guest only = yes",
    "veto files = /x/", "dont descend = x", "create mask = 0600", "force directory mode = 0770",
]  # fmt: skip


@pytest.mark.parametrize(
    ("cases", "outcome"), [(UNSAFE, "failed"), (DIFFERENT, "warning"), (HARMLESS, None)]
)
def test_settings_of_a_share(drafts, cases, outcome):
    found = drafts("".join(f"[s{number}]\n{lines}\n" for number, lines in enumerate(cases)))
    for lines, draft in zip(cases, found.values(), strict=True):
        checks = {finding.check for finding in draft.findings}
        named = {line.partition(" =")[0].partition(" :")[0] for line in lines.splitlines()}
        assert checks <= named, lines
        assert (lines.partition(" =")[0].partition(" :")[0] in checks) == bool(outcome), lines
        assert outcome or not checks, lines
        assert draft.is_safe == (outcome != "failed"), lines


@pytest.mark.parametrize(
    ("name", "mode", "said"),
    [
        ("hr", 0o777, None),
        ("hr", 0o770, "hr has mode 0770"),
        ("hr", 0o1777, "hr has mode 1777"),
        ("hr/pay.txt", 0o644, "pay.txt has mode 0644"),
        ("hr/pay.txt", "u:nobody:-", "pay.txt has a POSIX ACL"),
    ],
)
def test_modes_on_disk_under_windows_acls(drafts, top, name, mode, said):
    (top / "hr").mkdir()
    (top / "hr/pay.txt").touch()
    (top / "hr/link").symlink_to("/etc")
    (top / "hr").chmod(0o777)
    (top / "hr/pay.txt").chmod(0o666)
    if isinstance(mode, str):
        subprocess.run(["setfacl", "-m", mode, top / name], check=True)
    else:
        (top / name).chmod(mode)
    found = drafts(f"[windows]\n{WINDOWS_ACLS}[posix]\n")
    assert [said in remark for remark in found["windows"].remarks] == [True] * bool(said)
    assert found["windows"].is_safe
    assert not found["posix"].remarks


def test_modes_that_cannot_be_looked_at(compare, findings):
    troubles = compare(f"{WINDOWS_ACLS}path = /nowhere", acl="windows")
    assert troubles == {"ignore system acls": "warning"}
    assert "cannot look at /nowhere" in findings.of("ignore system acls").detail


def test_vetoed_files_are_safe_from_clients_that_only_read(compare):
    lines = "veto files = /.*/\ndelete veto files = yes"
    assert compare(lines, clients=["127.0.0.1(ro)"]) == {}


def test_settings_of_the_server(compare):
    lines = ["change notify = no", "kernel change notify = no"]
    expected = {line.partition(" =")[0]: "warning" for line in lines}
    lines += ["security = domain", "server role = member server"]
    assert compare("\n".join(["[global]", *lines])) == expected


def test_an_include_for_some_users(drafts, tmp_path):
    text = f"include = {tmp_path}/for-%U.conf\n[a]\n"
    assert drafts(text)["a"].is_safe
    (tmp_path / "for-bob.conf").write_text("[a]\navailable = no\n")
    assert "for some users or clients only" in drafts(text)["a"].remarks[0]


@pytest.mark.parametrize(
    ("lines", "keys", "troubles"),
    [
        ("", {"acl": "windows"}, {"acl": "failed"}),
        (WINDOWS_ACLS, {}, {"acl": "failed"}),
        ("valid users = a", {}, {"valid_users": "failed"}),
        ("valid users = a", {"valid_users": "a b"}, {"valid_users": "failed"}),
        ("valid users = a b", {"valid_users": "A"}, {"valid_users": "warning"}),
        ("valid users = %U", {}, {"valid_users": "failed"}),
        ("invalid users = a", {}, {"invalid_users": "failed"}),
        ("", {"invalid_users": "a"}, {"invalid_users": "warning"}),
        ("read list = a", {}, {"read_list": "failed"}),
        ("read only = yes", {"write_list": "a"}, {"write_list": "failed"}),
        ("read only = yes", {}, {"read_only": "failed"}),
        ("read only = yes", {"clients": ["127.0.0.1(ro)"]}, {}),
        ("write list = a", {"write_list": "a"}, {"read_only": "warning"}),
        ("strict rename = yes", {}, {"strict rename": "warning"}),
        ("strict rename = yes", {"watch": "tree"}, {}),
        ("", {"share": "smb://127.0.0.1/b"}, {"smb.conf": "failed"}),
        ("[homes]", {"share": "smb://127.0.0.1/homes"}, {"path": "failed"}),
        ("[homes]", {"share": "smb://127.0.0.1/bob"}, {"smb.conf": "failed"}),
        ("force user = bob", {}, {"force_user": "failed"}),
        ("force user = bob", {"force_user": "bob"}, {}),
        ("", {"force_group": "staff"}, {"force_group": "failed"}),
        ("create mask = 0660", {}, {"create_mask": "warning"}),
        ("create mask = 0660", {"create_mask": "660"}, {}),
        ("hosts deny = 10.", {}, {"hosts_deny": "warning"}),
        (
            WINDOWS_ACLS + "follow symlinks = yes",
            {"acl": "windows", "share": "smb://127.0.0.1/a/folder"},
            {"follow symlinks": "failed"},
        ),
    ],
)
def test_an_export_against_its_share(compare, lines, keys, troubles):
    assert compare(lines, **keys) == troubles


def test_an_export_of_another_server_is_not_compared(compare):
    other = {"path": "/b", "share": "smb://127.0.0.1:4455/a", "acl": "windows"}
    assert compare("", other) == {"smb.conf": "warning"}
