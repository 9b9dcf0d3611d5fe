"""Settings of Samba that the export does not repeat make real differences."""

import os
from contextlib import closing

import pytest
from click.testing import CliRunner

from gateway.cli.main import abegate
from tests.lab import site

pytestmark = pytest.mark.slow

SHARES = {
    "posix-valid": "valid users = bob gateway",
    "posix-read": "read list = alice",
    "posix-sealed": "read list = alice\nsmb encrypt = required",
    "posix-twin": "",
    "posix-loop": "",
    "posix-client": "",
}


@pytest.fixture(scope="module")
def server(scratch):
    with site.new_samba(scratch(), SHARES).running() as samba:
        for share in SHARES:
            (samba.root / share / "sub").mkdir(0o755)
            for name in ("top", "sub/deep"):
                (samba.root / share / name).write_text("text")
                (samba.root / share / name).chmod(0o666)
        yield samba


@pytest.fixture(scope="module")
def front(server, scratch):
    exports = [site.export(server, share) for share in SHARES if share != "posix-client"]
    exports.append(site.export(server, "posix-client", clients=["127.0.0.1(ro)"]))
    exports.append(site.export(server, "posix-read/sub", "/part", encrypt=True))
    with closing(site.Gateway(scratch(), exports)) as gateway:
        yield gateway


def test_a_share_that_refuses_the_user(verify, front):
    assert verify.differences(front, "/posix-valid") == {("", "share", "more")}
    assert verify.differences(front, "/posix-valid", user="bob") == set()


@pytest.mark.parametrize(
    ("path", "library", "files"),
    [
        ("/posix-read", "pysmb", ["sub/deep", "top"]),
        ("/posix-sealed", "impacket", ["sub/deep", "top"]),
        ("/part", "impacket", ["deep"]),
    ],
)
def test_a_read_list(verify, front, path, library, files):
    report = verify.report(front, path)
    assert report["library"] == library
    assert report["differences"] == [
        {"path": f"{path}/{name}", "what": "write", "nfs": True, "smb": False, "nfs_gives": "more"}
        for name in files
    ]


def test_a_mode_on_disk_that_only_smb_users_meet(verify, gateway, admin, folder):
    """Neither side lists the file, nor the folder that holds it."""
    admin.make_directory(f"{folder}/hr", admin.acl("staff"))
    admin.make_directory(f"{folder}/hr/2026", admin.acl("staff"))
    admin.write(f"{folder}/hr/2026/pay.txt", b"text", admin.acl("everyone"))
    assert verify.differences(gateway, folder, user="carol") == set()
    os.chown(admin.on_disk(f"{folder}/hr"), 0, site.GROUPS["staff"].gid)
    admin.on_disk(f"{folder}/hr").chmod(0o770)
    assert verify.differences(gateway, folder, user="carol") == {
        ("/hr/2026/pay.txt", "read", "more")
    }
    assert verify.differences(gateway, folder, user="alice") == set()


def test_a_read_only_export_gives_less(verify, front):
    assert verify.differences(front, "/posix-client") == {
        ("/top", "write", "less"),
        ("/sub/deep", "write", "less"),
    }


def test_a_rule_that_hides(verify, gateway, admin, example):
    admin.set_basics(f"{example}/a", attributes=0x2)

    def rule(*words):
        done = CliRunner().invoke(abegate, ["rule", *words, "--config", str(gateway.config)])
        assert done.exit_code == 0, done.output

    rule("set", example, "--hide=hidden")
    try:
        assert verify.differences(gateway, example) == {("/a", "name", "less")}
    finally:
        rule("remove", example)


def test_the_table(verify, front):
    done = verify.run(front, "/posix-read/sub/", "--password-stdin")
    header, _, row, _, summary = done.stdout.splitlines()
    assert header.split() == ["path", "what", "NFS", "SMB", "NFS", "gives"]
    assert row.split() == ["/posix-read/sub/deep", "write", "yes", "no", "more"]
    assert summary.endswith("through pysmb: 1 difference, 1 where NFS gives more.")
    assert done.exit_code == 1


def test_loops_end(verify, server, front):
    for name in ("one", "two"):
        (server.root / "posix-loop/sub" / name).symlink_to(".")
    report = verify.report(front, "/posix-loop")
    # The gateway leaves a loop out.
    assert {difference["nfs_gives"] for difference in report["differences"]} == {"less"}
    assert [doubt["path"] for doubt in report["could_not_tell"]] == [
        "/posix-loop/sub/one",
        "/posix-loop/sub/two",
    ]


def test_every_kind_of_difference(verify, server, front, start_samba):
    other = start_samba(shares={"posix-twin": ""}, users={"alice": site.UIDS["alice"]}, groups={})
    ours, theirs = server.root / "posix-twin", other.root / "posix-twin"
    for folder in (ours / "kind", ours / "shut", theirs / "shut", theirs / "extra"):
        folder.mkdir(0o755)
    for file in (ours / "shut/inner", theirs / "extra/inner", theirs / "kind", theirs / "top"):
        file.write_text("longer text")
        file.chmod(0o644)
    (theirs / "shut").chmod(0o700)
    assert verify.differences(front, "/posix-twin", f"--server=127.0.0.1:{other.port}") == {
        ("/extra", "name", "less"),
        ("/extra", "list", "less"),
        ("/extra/inner", "read", "less"),
        ("/kind", "kind", "other"),
        ("/shut", "list", "more"),
        ("/shut/inner", "read", "more"),
        ("/sub", "name", "more"),
        ("/sub", "list", "more"),
        ("/sub/deep", "read", "more"),
        ("/sub/deep", "write", "more"),
        ("/top", "size", "less"),
        ("/top", "write", "more"),
    }
