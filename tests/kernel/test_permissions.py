"""chmod and the ACL tools, on an export whose ACLs are Windows's."""

from dataclasses import replace

import pytest

from gateway.acl import descriptor
from tests.lab import site
from tests.lab.admin import INHERITABLE

pytestmark = pytest.mark.slow

AUTO_INHERIT_REQUIRED = 0x100
STRANGER = "S-1-5-21-1-2-3-4"


def give_mixed_acl(admin, path, flags=0):
    """alice's, with deny, named and inherited entries, and one of each for a SID with no uid."""
    own = admin.acl(f"-carol:m -{STRANGER}0:m alice:f bob {STRANGER}1", "alice", flags=flags)
    inherited = admin.acl(f"staff:m {STRANGER}2", flags=flags | descriptor.INHERITED)
    control = own.control | descriptor.DACL_AUTO_INHERITED | AUTO_INHERIT_REQUIRED
    admin.secure(path, replace(own, dacl=own.dacl + inherited.dacl, control=control))
    stored = admin.descriptor(path)
    assert stored.dacl == own.dacl + inherited.dacl
    return stored


def test_chmod_keeps_inherited_named_and_deny_entries(inside, admin, team):
    admin.write(f"{team}/f", b"")
    before = give_mixed_acl(admin, f"{team}/f")
    inside(team).run("alice", "chmod 644 f; test ! -x f")
    assert admin.descriptor(f"{team}/f") == before


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_a_windows_acl_survives_the_nfs4_tools(inside, admin, team, kind):
    path = f"{team}/it"
    if kind == "file":
        admin.write(path, b"")
    else:
        admin.make_directory(path)
    before = give_mixed_acl(admin, path, 0 if kind == "file" else INHERITABLE)
    shell = inside(team)
    shell.run("alice", "nfs4_getfacl it >~/acl; nfs4_setfacl -S ~/acl it")
    assert admin.descriptor(path) == before
    shell.run("alice", f"nfs4_setfacl -a D::{site.UIDS['dave']}:w it")
    added, *rest = admin.descriptor(path).dacl
    assert (added.type, added.sid) == (descriptor.DENY, admin.sids["dave"])
    assert tuple(rest) == before.dacl
    shell.run("alice", "nfs4_setfacl -S ~/acl it")
    assert admin.descriptor(path) == before


def test_a_private_file_is_its_creators_until_chmod_opens_it(inside, smb, team):
    def bob_reads():
        return [smb["bob"].contents(f"{team}/{name}") for name in ("key", "box/note")]

    shell = inside(team)
    said = shell.run(
        "alice",
        "(umask 77; echo key >key); mkdir -m 700 box; echo note >box/note; stat -c %a key box",
    )
    assert said.split() == ["600", "700"]
    assert bob_reads() == [None, None]
    shell.run("alice", "chmod 644 key; chmod 755 box")
    assert bob_reads() == [b"key\n", b"note\n"]
    assert shell.run("alice", "chmod go-rwx key; stat -c %a key; cat key") == "600\nkey\n"
    assert bob_reads() == [None, b"note\n"]


def test_the_creator_writes_through_its_open_whatever_the_mode(inside, admin, team):
    inside(team).run("alice", "(umask 777; echo text >f)")
    assert admin.on_disk(f"{team}/f").read_text() == "text\n"


def test_an_export_can_ignore_or_refuse_chmod(inside, admin, smb, team, start_gateway):
    admin.write(f"{team}/f", b"text", admin.acl("staff:m", owner="alice"))
    before = admin.descriptor(f"{team}/f")
    for setting, answer in {"ignore": "ok", "refuse": "Operation not permitted"}.items():
        gateway = start_gateway(site.export(admin.samba, "abe", chmod=setting))
        assert inside(team, gateway=gateway).run("alice", "try chmod 600 f") == f"{answer}\n"
        assert admin.descriptor(f"{team}/f") == before


def test_a_reader_changes_nothing(inside, admin, folder):
    admin.write(f"{folder}/f", b"text", admin.acl("everyone"))
    changes = ["tee f", "truncate -s0 f", "rm -f f", "mv f g", "touch g", "mkdir g", "ln -s f g"]
    said = inside(folder).run("alice", "\n".join(f"try {change}" for change in changes))
    assert said.splitlines() == len(changes) * ["Permission denied"]
    assert {f.name: f.read_text() for f in admin.on_disk(folder).iterdir()} == {"f": "text"}


def test_a_pod_starts_twice_and_fs_group_changes_nothing(guest, mount, admin, team, start_gateway):
    admin.write(f"{team}/log", b"", admin.acl("staff:m"))
    before = [admin.descriptor(path) for path in (team, f"{team}/log")]
    gateway = start_gateway(site.export(admin.samba, team.lstrip("/"), "/volume"))
    for _ in range(2):
        # With `fsGroupPolicy: None` the kubelet only mounts and stats.
        volume = mount("/volume", gateway)
        said = guest.run(f"""
            stat -c %F {volume}; alice sh -c 'echo started >>{volume}/log'
            for path in {volume} {volume}/log; do
                chgrp -R 2000 $path 2>/dev/null || echo refused
                chmod -R g+rwXs $path 2>/dev/null || echo refused
            done
            umount {volume}
        """)
        assert said.split() == ["directory", *4 * ["refused"]]
    assert admin.on_disk(f"{team}/log").read_text() == 2 * "started\n"
    assert [admin.descriptor(path) for path in (team, f"{team}/log")] == before


def test_a_shell_inside_a_revoked_folder_opens_nothing_until_a_new_grant(
    inside, admin, alice, folder
):
    def grant(acl):
        for path in ("team", "team/plan"):
            admin.secure(f"{folder}/{path}", admin.acl(acl))

    admin.make_directory(f"{folder}/team")
    admin.write(f"{folder}/team/plan", b"")
    grant("alice:m")
    shell = inside(folder)
    shell.start(
        "alice",
        """top=$PWD; cd team
        look() { echo "[$(ls $top)]"; try cat plan; try tee new; }
        look; pause revoke; look; pause grant; look""",
    )
    with shell.guest.paused("revoke"):
        admin.remove(f"{folder}/team/new")
        grant("bob:m")
        site.eventually(lambda: alice.listing(folder), [])
    with shell.guest.paused("grant"):
        grant("alice:m")
        site.eventually(lambda: alice.listing(f"{folder}/team"), ["plan"])
    allowed, refused = ["[team]", "ok", "ok"], ["[]", *2 * ["Permission denied"]]
    assert shell.guest.finish().splitlines() == allowed + refused + allowed
