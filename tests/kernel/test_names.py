"""Names that SMB treats otherwise than Linux, and the kinds of file that it lacks."""

import shlex

import pytest

from gateway.acl import rights
from tests.lab import site
from tests.lab.newer_samba import samba_version

pytestmark = pytest.mark.slow

ODD = ["a", "a:b", "q?", "x", "x.", "x ", "aux.c"]
BUSY = "Device or resource busy"
ALTERNATE_NAME = 21
# GNU mv makes up a complaint when a name exists that it cannot stat.
MV = "/busybox mv"


def short_name(admin, path):
    with admin.opened(path, rights.READ_ATTRIBUTES) as (tree, handle):
        raw = admin.connection.getSMBServer().queryInfo(tree, handle, fileInfoClass=ALTERNATE_NAME)
    return raw[4:].decode("utf-16-le")


def test_each_odd_name_is_its_own_file(inside, admin, smb, team):
    admin.on_disk(f"{team}/on:disk").write_text("made on the server\n")
    (mangled,) = smb["alice"].listing(team)
    admin.secure(f"{team}/{mangled}", admin.acl("staff"))
    shell = inside(team)
    shell.run("alice", f'for name in {shlex.join(ODD)}; do echo "made as $name" >"$name"; done')
    # Another client, which has no name in its cache.
    said = inside(team, options="vers=4.1").run(
        "bob", 'for name in *; do echo "$name/$(<"$name")"; done'
    )
    found = dict(line.split("/") for line in said.splitlines())
    assert {name: found.pop(name, None) for name in ODD} == {n: f"made as {n}" for n in ODD}
    assert list(found.values()) == ["made on the server"]
    assert len(list(admin.on_disk(team).iterdir())) == len(ODD) + 1
    assert shell.run("alice", f"rm {shlex.join(ODD)}; ls").splitlines() == list(found)


def test_letter_case_never_overwrites(inside, admin, team):
    said = inside(team).run(
        "alice",
        f"""echo first >Makefile; echo second >other
        try tee makefile; try mkdir MAKEFILE; try {MV} other makefile; try cat makefile
        mv other Other""",
    )
    assert said.splitlines() == [*3 * ["File exists"], "No such file or directory"]
    found = {file.name: file.read_text() for file in admin.on_disk(team).iterdir()}
    assert found == {"Makefile": "first\n", "Other": "second\n"}


def test_an_8_3_alias_does_not_reach_the_long_named_file(inside, admin, smb, team):
    admin.write(f"{team}/a long name.text", b"long", admin.acl("staff:m"))
    alias = short_name(admin, f"{team}/a long name.text")
    assert "~" in alias
    assert smb["alice"].contents(f"{team}/{alias}") == b"long"
    said = inside(team).run(
        "alice",
        f"echo short >f; try cat {alias}; try rm {alias}; try tee {alias}; try {MV} f {alias}",
    )
    assert said.splitlines() == 2 * ["No such file or directory"] + 2 * ["File exists"]
    assert admin.on_disk(f"{team}/a long name.text").read_text() == "long"


def test_a_shell_follows_a_rename_made_over_smb(inside, admin, team):
    shell = inside(team)
    shell.start("alice", "mkdir old; cd old; echo 1 >f; pause move; echo 2 >>f; echo 3 >g")
    with shell.guest.paused("move"):
        admin.rename(f"{team}/old", f"{team}/new")
    shell.guest.finish()
    found = {file.name: file.read_text() for file in admin.on_disk(f"{team}/new").iterdir()}
    assert found == {"f": "1\n2\n", "g": "3\n"}


def test_an_open_file_outlasts_its_rename_and_removal(inside, admin, team):
    # From 4.22 Samba moves no folder that holds an open file.
    moving = "mv d e" if samba_version() < (4, 22) else "mkdir e; mv d/f e"
    said = inside(team).run(
        "alice",
        f"""mkdir d; echo old >d/f; exec 3<d/f 4>>d/f; {moving}; echo new >g; mv g e/f
        echo more >&4; exec 4>&-; cat - e/f <&3; exec 5<e/f; rm e/f; cat <&5""",
    )
    assert said.split() == ["old", "more", "new", "new"]
    site.eventually(lambda: list(admin.on_disk(f"{team}/e").iterdir()), [])


@pytest.mark.parametrize("held", ["out", "out/f"])
@pytest.mark.parametrize("share_mode", [7, 3], ids=["sharing deletion", "not sharing it"])
def test_a_folder_held_over_smb_is_replaced_or_busy(inside, admin, team, held, share_mode):
    shell = inside(team)
    shell.run("alice", "mkdir out; echo old >out/f")
    with admin.opened(f"{team}/{held}", rights.READ, share_mode=share_mode):
        said = shell.run("alice", "try rm -rf out; try mkdir out").splitlines()
        assert said in (["ok", "ok"], ["ok", BUSY], [BUSY, "File exists"])
        if said == ["ok", "ok"]:
            assert shell.run("alice", "ls -A . out").split() == [".:", "out", "out:"]
    assert shell.run("alice", "rm -rf out; mkdir out; echo new >out/f; cat out/f") == "new\n"
    disk = admin.on_disk(team)
    site.eventually(lambda: sorted(disk.rglob("*")), [disk / "out", disk / "out/f"])


def test_hard_links_share_one_file(inside, admin, team):
    said = inside(team).run(
        "alice",
        """echo one >a; mkdir d; ln a d/b; echo two >>d/b; stat -c '%h %i' a d/b; cat a
        rm a; stat -c '%h %i' d/b; cat d/b""",
    )
    inode = said.split()[1]
    assert said.splitlines() == [*2 * [f"2 {inode}"], "one", "two", f"1 {inode}", "one", "two"]
    assert admin.on_disk(f"{team}/d/b").read_text() == "one\ntwo\n"


def test_links_fifos_and_sockets_look_the_same_to_another_client(inside, admin, team):
    inside(team).python(
        "alice",
        """
        import _socket, os
        os.mkfifo("fifo")
        os.symlink("../no where", "link")
        _socket.socket(_socket.AF_UNIX).bind("socket")
        """,
    )
    said = inside(team, options="vers=4.1").run(
        "bob", "stat -c %F *; readlink link; echo through >fifo & cat fifo"
    )
    assert said.splitlines() == ["fifo", "symbolic link", "socket", "../no where", "through"]
    stored = admin.on_disk(f"{team}/link").read_bytes()
    assert (stored[:5], len(stored)) == (b"XSym\n", 1067)


def test_device_nodes_are_refused(inside, admin, team):
    # Without the capability the client's own kernel would refuse, and never ask.
    uid, gids = site.user("alice")
    said = inside(team)(f"""
        for kind in b c; do
            setpriv --reuid {uid} --regid {uid} --groups {gids[1]} \\
                --inh-caps +mknod --ambient-caps +mknod \\
                sh -c "mknod /tmp/alice/$kind $kind 1 3; mknod $D/$kind $kind 1 3 || echo refused"
        done 2>/dev/null; rm /tmp/alice/[bc]
    """)
    assert said.split() == ["refused", "refused"]
    assert list(admin.on_disk(team).iterdir()) == []
