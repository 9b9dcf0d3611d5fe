"""Everyday programs that write."""

import io
import re
from dataclasses import replace

import pytest

from gateway.acl import descriptor
from gateway.harness.smb_user import split_share
from tests.lab.admin import INHERITABLE

pytestmark = pytest.mark.slow

GIT = """
export GIT_{AUTHOR,COMMITTER}_{NAME=alice,EMAIL=alice@example.com}
git init -q -b main --template= one; cd one
echo text >plain; printf '#!/bin/sh\\necho ran\\n' >script; chmod +x script; ln -s plain link
git add .; git -c maintenance.auto=false commit -qm first; git status --porcelain
git clone -q --template= . ../two; cd ../two
git status --porcelain; git fsck --strict
git ls-files --format='%(objectmode) %(path)'; ./script; readlink link; cat link
"""
TREE = """
S=$(mktemp -d)/tree; mkdir -p $S/sub
echo text >$S/plain; echo true >$S/sub/script; chmod 755 $S/sub/script; ln -s plain $S/link
touch -d @1500000000.5 $S/plain $S/sub/script; touch -d @1400000000 $S/sub $S
"""
COPIES = {
    "rsync": "rsync -a $S .",
    "cp": "cp -pR $S .",
    "tar": "tar -c --format=posix -C $S/.. tree | tar -xp",
}


@pytest.mark.parametrize("acl", ["staff:m", "staff:m owner-rights:m"])
def test_git_commits_and_clones(inside, new_folder, acl):
    folder = new_folder("abe", acl, flags=INHERITABLE)
    assert inside(folder).run("alice", GIT).splitlines() == [
        "120000 link",
        "100644 plain",
        "100755 script",
        "ran",
        "plain",
        "text",
    ]


def test_vim_saves_anothers_file_that_a_group_may_write(inside, admin, team):
    admin.write(f"{team}/f", b"draft\n", admin.acl("bob:f staff:m", owner="bob", group="eng"))
    before = admin.descriptor(f"{team}/f")
    said = inside(team).run(
        "alice", "test -w f; vim.tiny -u NONE -i NONE -N -es -c s/draft/final/ -c wq f; ls -A"
    )
    assert said == "f\n"
    assert admin.on_disk(f"{team}/f").read_text() == "final\n"
    assert admin.descriptor(f"{team}/f") == before


def entries(admin, path):
    """Without the inherited mark, which Samba sets only below some folders."""
    dacl = admin.descriptor(path).dacl
    return [replace(ace, flags=ace.flags & ~descriptor.INHERITED) for ace in dacl]


@pytest.mark.parametrize("tool", COPIES)
def test_a_copied_tree_keeps_its_times_and_inherits(inside, admin, smb, new_folder, tool):
    folder = new_folder("abe", "staff:m carol", flags=INHERITABLE)
    said = inside(folder).run(
        "alice",
        f"""{TREE}{COPIES[tool]}
        rsync -a --stats $S .; cd tree; test -x sub/script; test ! -x plain; readlink link""",
    )
    assert re.search(r"^Number of regular files transferred: 0$", said, re.MULTILINE), said
    assert said.endswith("\nplain\n")
    smb["alice"].connection.createDirectory(*split_share(f"{folder}/folder"))
    smb["alice"].connection.storeFile(*split_share(f"{folder}/file"), io.BytesIO())
    for name, twin, time in [
        ("tree", "folder", 1.4e9),
        ("tree/sub", "folder", 1.4e9),
        ("tree/plain", "file", 1.5e9 + 0.5),
        ("tree/sub/script", "file", 1.5e9 + 0.5),
    ]:
        assert admin.on_disk(f"{folder}/{name}").stat().st_mtime == time, name
        assert entries(admin, f"{folder}/{name}") == entries(admin, f"{folder}/{twin}"), name
    assert smb["carol"].contents(f"{folder}/tree/plain") == b"text\n"


def test_a_virtual_environment_works_also_after_a_remount(inside, guest, team):
    use = "v/bin/python -V; readlink -f v/bin/python"
    expected = guest.run("python3 -V; readlink -f /usr/bin/python3")
    shell = inside(team)
    # pip would add a thousand files, and no symlink.
    assert shell.run("alice", f"python3 -m venv --without-pip v; {use}") == expected
    guest.run(f"umount {shell.mount_point}")
    assert inside(team).run("alice", use) == expected


def test_two_clients_insert_into_one_sqlite_database(inside, guest, admin, team):
    # Linux is a client of its own, with its own caches and locks, for each minor version.
    first, second = (inside(team, options=f"vers={version}") for version in ("4.1", "4.2"))
    for name in ("alice", "bob"):
        # Twenty transactions each, since one for every row would take minutes under emulation.
        insert = f"insert into t select '{name}', value from generate_series({{}}, {{}});\n"
        rows = "".join(insert.format(n, n + 24) for n in range(0, 500, 25))
        (guest.job / f"{name}.sql").write_text(f".bail on\n.timeout 200000\n{rows}")
    first.run("alice", "sqlite3 db 'create table t(who, n, primary key(who, n))'")
    guest.run(f"""
        alice sqlite3 {first.where}/db </job/alice.sql & other=$!
        bob sqlite3 {second.where}/db </job/bob.sql; wait $other
    """)
    check = "sqlite3 db 'select who, count(*) from t group by who; pragma integrity_check'"
    for shell in (first, second):
        assert shell.run("alice", check).split() == ["alice|500", "bob|500", "ok"]
        assert shell.calls("LOCK") >= 20
    assert [file.name for file in admin.on_disk(team).iterdir()] == ["db"]
