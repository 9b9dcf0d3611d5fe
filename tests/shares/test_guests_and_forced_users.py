"""Whom a share runs its users as, and what it gives their new files."""

import re
from contextlib import closing

import pytest

from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import everyday_work, samba_machine, site
from tests.lab.admin import Admin
from tests.lab.everyday_work import ByNfs, BySmb, work
from tests.lab.nfs import status_of
from tests.lab.packages import output

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

TEAM = "force group = staff\ncreate mask = 0660\nforce create mode = 0060\ndirectory mask = 0770\n"
SHARES = {
    "public": "guest ok = yes",
    "drop": "guest ok = yes\nforce user = dave",
    "only": "guest ok = yes\nguest only = yes",
    "members": "",
    "windows": f"{WINDOWS_ACLS}force group = staff",
    "team": f"{TEAM}valid users = @staff carol gateway",
    "forced": "force user = dave\nvalid users = @staff gateway\nread list = bob",
}
STRANGER = 12345


def owner_group_mode(path):
    """On the server. Once Samba has set an ACL the group's bits are a mask, so getfacl is asked."""
    acl = output("getfacl", "--omit-header", "--absolute-names", path)
    letters = "".join(re.findall(r"(?m)^(?:user|group|other)::(...)", acl))
    found = path.stat()
    return found.st_uid, found.st_gid, int("".join("01"[one != "-"] for one in letters), 2)


@pytest.fixture(scope="module")
def machine(scratch):
    with samba_machine.started(scratch(), SHARES, "map to guest = bad user\n") as machine:
        machine.prepare_for_gateway("--guests")
        with machine.serving() as machine.people:
            yield machine


@pytest.mark.parametrize("share", ["public", "drop", "only", "members"])
def test_a_uid_without_an_account_and_root_have_what_a_guest_has(machine, share):
    top = machine.samba.root / share
    for copy in ("smb", "stranger", "root"):
        everyday_work.fill(top / copy, "/nowhere", 3)
    with closing(BySmb(machine.samba, "", share, "/smb")) as guest:
        expected = work({"guest": guest})
    assert any(expected.values()) == (share != "members")
    for copy, who in {"stranger": STRANGER, "root": "root"}.items():
        assert work({"guest": ByNfs(machine.client(who), f"/{share}/{copy}")}) == expected


def test_init_mentions_guests_and_turns_them_on_only_when_asked(scratch):
    with samba_machine.started(scratch(), {"public": "guest ok = yes"}) as machine:
        assert "give `init` --guests" in machine.prepare_for_gateway()
        with machine.serving() as (alice, *_):
            assert (alice.listing("/public"), machine.client(STRANGER).listing("/public")) == (
                [],
                None,
            )


def test_a_team_share_decides_the_mode_but_keeps_private_files_private_and_programs_runnable(
    machine,
):
    alice, _, carol = machine.people
    for name, mode in {"text": 0o644, "key": 0o600, "tool": 0o755}.items():
        alice.put(f"/team/{name}", b"hers", mode)
    alice.make("/team/folder")
    found = {one.name: owner_group_mode(one) for one in (machine.samba.root / "team").iterdir()}
    modes = {"text": 0o660, "key": 0o600, "tool": 0o770, "folder": 0o770}
    assert found == {name: (20001, 21000, mode) for name, mode in modes.items()}
    assert [carol.contents(f"/team/{name}") for name in ("text", "key")] == [b"hers", None]


def test_a_file_saved_by_way_of_a_private_one_ends_up_the_teams(machine):
    """As with mkstemp, fchmod and rename, which most editors and rsync use."""
    alice, bob, _ = machine.people
    alice.make("/team/folder2")
    alice.put("/team/folder2/.tmp", b"saved", 0o600)
    alice.set("/team/folder2/.tmp", {Attr.MODE: 0o644})
    alice.rename("/team/folder2/.tmp", "/team/folder2/report")
    bob.put("/team/folder2/report", b"revised")
    assert owner_group_mode(machine.samba.root / "team/folder2/report") == (20001, 21000, 0o660)


@pytest.mark.parametrize("share", ["team", "windows"])
def test_adding_execute_bits_leaves_a_private_file_private(machine, share):
    alice, bob, _ = machine.people
    alice.put(path := f"/{share}/script", b"secret", 0o600)
    alice.set(path, {Attr.MODE: 0o711})
    assert bob.contents(path) is None
    alice.set(path, {Attr.MODE: 0o755})
    assert bob.contents(path) == b"secret"
    alice.remove(path)


def test_a_forced_users_files_are_changed_by_whomever_the_share_lets_write(machine):
    alice, bob, carol = machine.people
    alice.put("/forced/key", b"hers", 0o600)
    assert owner_group_mode(machine.samba.root / "forced/key") == (20004, 20004, 0o600)
    assert [one.contents("/forced/key") for one in machine.people] == [b"hers", b"hers", None]
    changes = [status_of(one.set, "/forced/key", {Attr.MODE: 0o640}) for one in (carol, bob, alice)]
    assert [status is Status.OK for status in changes] == [False, False, True]


@pytest.mark.once
def test_where_the_service_account_acts_init_fills_in_the_keys_and_nfs_gives_what_smb_gives(
    scratch,
):
    shares = {name: SHARES[name] for name in ("team", "forced")} | {"only": "guest only = yes"}
    settings = "admin users = gateway\nfollow symlinks = no\n"
    with samba_machine.started(scratch(), shares | {"w": SHARES["windows"]}, settings) as machine:
        said = machine.init("--user", "gateway", "--json", typed=f"{site.PASSWORD}\n")
        team, forced, *_ = said["exports"]
        assert (team["force_group"], team["create_mask"], forced["force_user"]) == (
            "staff", "0660", "dave",
        )  # fmt: skip
        machine.abegate("check")
        with machine.serving() as clients:
            for share in shares:
                for copy in ("smb", "nfs"):
                    everyday_work.fill(machine.samba.root / share / copy, None, 5)
                people = {
                    name: ByNfs(one, f"/{share}/nfs")
                    for name, one in zip(site.PEOPLE, clients, strict=True)
                }
                assert work(people) == everyday_work.work_over_smb(machine.samba, share, "/smb")
            with closing(Admin(machine.samba)) as admin:
                users = f"{admin.sids['alice'].rpartition('-')[0]}-513"
                for group in (users, "staff", "S-1-22-2-20003"):
                    admin.write(f"/w/{group}", b"text", admin.acl(group))
                    with closing(BySmb(machine.samba, "carol", "w")) as smb:
                        expected = smb.attempt("contents", f"/{group}")
                    assert clients[2].contents(f"/w/{group}") == expected, group
