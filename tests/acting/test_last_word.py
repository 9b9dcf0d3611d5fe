"""The SMB server has the last word, on what no descriptor shows and whatever the policy says."""

import json
import os
import subprocess
from functools import partial

import pytest

from gateway.api import admin_pb2 as pb
from gateway.harness.nfs_session import Step, User
from gateway.nfs.wire import basics, names, opens, xattrs
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import random_tree, site
from tests.lab.admin import INHERITABLE
from tests.lab.console import console_of
from tests.lab.newer_samba import samba_version
from tests.lab.nfs import Client, outcome, status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

READ, LOOKUP, MODIFY, EXTEND = 1, 2, 4, 8
UNMAPPED = site.GROUPS["unmapped"].gid


def on_disk(admin, path, owner, mode, text=None):
    found = admin.on_disk(path)
    found.mkdir() if text is None else found.write_text(text)
    os.chown(found, site.UIDS[owner], site.UIDS[owner])
    found.chmod(mode)
    return found


@pytest.fixture
def hr(admin, new_folder):
    """Its Windows ACL admits everybody, and its mode only staff, of whom carol is not one."""
    folder = new_folder("plain", "everyone:f", flags=INHERITABLE)
    admin.write(f"{folder}/pay", b"text")
    os.chown(admin.on_disk(folder), 0, site.GROUPS["staff"].gid)
    admin.on_disk(folder).chmod(0o770)
    return folder


@pytest.mark.parametrize("seed", range(int(os.environ.get("TREES", 1))))
@pytest.mark.parametrize("share", ["abe", "plain", "both-acls", "posix"])
def test_rough_trees_are_as_over_smb(admin, smb, either_gateway, new_folder, share, seed):
    tree = random_tree.build(admin, new_folder(share), seed)
    random_tree.roughen(admin, tree, seed)
    session = either_gateway.session()
    users = {name: Client(session, site.user(name)) for name in site.PEOPLE}
    random_tree.compare(tree, users, smb)


def test_a_mode_below_a_windows_acl_holds_even_with_a_borrowed_filehandle(either_gateway, smb, hr):
    alice, carol = map(either_gateway.client, ("alice", "carol"))
    assert alice.listing(hr) == ["pay"]
    pay = alice.handle(f"{hr}/pay")
    assert alice.read(pay, alice.open(pay)) == b"text"
    assert smb["carol"].contents(f"{hr}/pay") is smb["carol"].listing(hr) is None
    assert carol.contents(pay) is carol.listing(hr) is None
    assert carol.access(hr) == 0
    for action, *arguments in (
        (carol.handle, f"{hr}/pay"),
        (carol.handle, f"{hr}/missing"),
        (carol.get, pay, Attr.SIZE),
        (carol.read, pay, basics.ANONYMOUS_STATEID),
        (carol.put, f"{hr}/new", b""),
        (carol.remove, f"{hr}/pay"),
    ):
        assert status_of(action, *arguments) is Status.ACCESS, arguments


def test_a_new_open_is_checked_though_the_user_has_one(admin, alice, hr):
    stateid = alice.open(pay := alice.handle(f"{hr}/pay"))
    admin.on_disk(f"{hr}/pay").chmod(0o600)
    assert status_of(alice.open, pay) is Status.ACCESS
    assert alice.read(pay, stateid) == b"text"


def test_a_policy_that_allows_everything_gives_a_reader_no_change(
    admin, careless_gateway, new_folder
):
    folder = new_folder("plain", "alice:f bob", flags=INHERITABLE)
    alice, bob, carol = map(careless_gateway.client, site.PEOPLE)
    alice.put(path := f"{folder}/f", b"text")
    alice.make(f"{folder}/link", names.Symlink(b"target"))
    before = admin.descriptor(path), admin.on_disk(path).stat().st_ctime_ns
    setting = Step(Op.SETXATTR, xattrs.SetArgs(0, b"key", b"value"))
    for action, *arguments in (
        (bob.open, path, opens.SHARE_WRITE),
        (bob.put, f"{folder}/new", b""),
        (bob.make, f"{folder}/new"),
        (bob.remove, path),
        (bob.rename, path, f"{folder}/new"),
        (bob.link, path, f"{folder}/new"),
        (bob.call, path, setting),
        (bob.set, path, {Attr.SIZE: 0}),
        (bob.set, path, {Attr.MODE: 0o700}),
        (bob.set, path, {Attr.HIDDEN: True}),
        (bob.set, path, {Attr.TIME_MODIFY_SET: basics.Time(1, 0)}),
        (bob.set, path, {Attr.OWNER: b"%d" % site.UIDS["bob"]}),
        (bob.set, path, {Attr.OWNER_GROUP: b"%d" % site.GROUPS["eng"].gid}),
        (bob.set, path, {Attr.ACL: [basics.Ace(0, 0, 0x1F01FF, b"EVERYONE@")]}),
        (bob.set, path, {Attr.UNCACHEABLE_FILE_DATA: True}),
        (carol.get, path, Attr.ACL),
        (carol.call, f"{folder}/link", Step(Op.READLINK)),
    ):
        assert status_of(action, *arguments) is Status.ACCESS, (action.__name__, arguments)
    assert (admin.descriptor(path), admin.on_disk(path).stat().st_ctime_ns) == before
    assert sorted(one.name for one in admin.on_disk(folder).iterdir()) == ["f", "link"]
    with console_of(careless_gateway) as console:  # The policy is really altered.
        assert console.json("ls", folder, "--as", "bob")[0]["write"]


def test_vetoed_files_of_another_user_outlast_an_rmdir(admin, alice, new_folder):
    folder = new_folder("posix-veto", mode=0o777)
    on_disk(admin, f"{folder}/his", "bob", 0o755)
    on_disk(admin, f"{folder}/his/.git", "bob", 0o700)
    kept = on_disk(admin, f"{folder}/his/.git/HEAD", "bob", 0o600, "text")
    # smbd 4.17 panics at this, for an SMB client too.
    answers = [Status.ACCESS, Status.NOTEMPTY] if samba_version() > (4, 17) else [Status.DELAY]
    assert status_of(alice.remove, f"{folder}/his") in answers
    assert kept.read_text() == "text"


def test_a_veto_for_one_user_holds(admin, gateway, smb, new_folder):
    folder = new_folder("posix-veto", mode=0o777)
    on_disk(admin, f"{folder}/secret", "alice", 0o666, "text")
    session = gateway.session()
    alice, bob = (Client(session, site.user(name)) for name in ("alice", "bob"))
    assert alice.listing(folder) == ["secret"]
    hers = alice.get(folder, Attr.CHANGE)
    is_vetoed = samba_version() >= (4, 21)
    assert bob.listing(folder) == smb["bob"].listing(folder) == ["secret"] * (not is_vetoed)
    assert bob.get(folder, Attr.CHANGE) != hers
    assert bob.contents(alice.handle(f"{folder}/secret")) == (None if is_vetoed else b"text")
    expected = Status.ACCESS if is_vetoed else Status.OK
    assert status_of(bob.handle, f"{folder}/secret") is expected
    assert status_of(bob.remove, f"{folder}/secret") is expected


def test_a_dangling_symlink_makes_no_file_where_the_user_may_not(admin, alice, new_folder):
    folder, closed = new_folder("posix", mode=0o777), new_folder("posix")
    admin.on_disk(f"{folder}/b").symlink_to(f"../{admin.on_disk(closed).name}/new")
    assert status_of(alice.put, f"{folder}/b", b"text") is not Status.OK
    assert not list(admin.on_disk(closed).iterdir())


@pytest.mark.parametrize(("mode", "expected"), [(0o777, Status.OK), (0o1777, Status.ACCESS)])
def test_the_server_says_which_folder_is_sticky(admin, alice, bob, new_folder, mode, expected):
    folder = new_folder("posix", mode=mode)
    for name in "abc":
        alice.put(f"{folder}/{name}", b"hers", mode=0o666)
    alice.make(f"{folder}/d", mode=0o777)
    bob.put(f"{folder}/his", b"his")
    assert status_of(bob.remove, f"{folder}/a") is expected
    assert status_of(bob.rename, f"{folder}/b", f"{folder}/moved") is expected
    assert status_of(bob.rename, f"{folder}/d", f"{folder}/e") is expected
    assert status_of(bob.rename, f"{folder}/his", f"{folder}/c") is expected
    left = {one.name for one in admin.on_disk(folder).iterdir()}
    assert left == ({"moved", "c", "e"} if expected is Status.OK else {*"abcd", "his"})


def test_a_unix_group_that_only_the_server_knows_counts(admin, gateway, new_folder):
    folder, session = new_folder("posix"), gateway.session()
    for name, mode, text in (("f", 0o660, "text"), ("d", 0o775, None)):
        os.chown(on_disk(admin, f"{folder}/{name}", "gateway", mode, text), -1, UNMAPPED)
    alice = Client(session, User(site.UIDS["alice"]))  # She is in it, but her client does not say.
    bob = Client(session, User(site.UIDS["bob"], [UNMAPPED]))  # His says so wrongly.
    assert (alice.listing(folder), bob.listing(folder)) == (["d/", "f"], ["d/"])
    file = alice.handle(f"{folder}/f")
    assert (alice.contents(file), bob.contents(file)) == (b"text", None)
    assert (alice.access(file), bob.access(file)) == (READ | MODIFY | EXTEND, 0)
    assert (alice.access(f"{folder}/d") & MODIFY, bob.access(f"{folder}/d")) == (
        MODIFY,
        READ | LOOKUP,
    )
    assert [status_of(one.make, f"{folder}/d/new") for one in (bob, alice)] == [
        Status.ACCESS,
        Status.OK,
    ]


def test_a_posix_acl_with_an_empty_mask_is_skipped_as_by_the_kernel(admin, alice, smb, new_folder):
    path = f"{new_folder('posix')}/f"
    file = on_disk(admin, path, "bob", 0o604, "text")
    subprocess.run(["setfacl", "-m", f"u:{site.UIDS['alice']}:-,m::-", file], check=True)
    assert alice.contents(path) == smb["alice"].contents(path) == b"text"


def test_admin_users_get_what_they_get_over_smb(admin, gateway, smb, new_folder):
    folder = new_folder("posix-admins")
    on_disk(admin, f"{folder}/his", "bob", 0o700)
    on_disk(admin, path := f"{folder}/his/f", "bob", 0o600, "text")
    alice, carol = map(gateway.client, ("alice", "carol"))
    assert carol.contents(path) == smb["carol"].contents(path) == b"text"
    assert (carol.listing(folder), alice.listing(folder)) == (["his/"], [])
    assert alice.contents(carol.handle(path)) is None
    assert gateway.client("gateway").contents(carol.handle(path)) is None  # Though it is one too.
    with console_of(gateway) as console:
        hers, refused = (console.explain(path, name).read for name in ("carol", "alice"))
    assert (hers.granted, hers.cause, refused.granted) == (True, pb.CAUSE_SERVER, False)
    carol.remove(path)


def test_a_file_of_mode_0200_is_written_and_not_read(admin, alice, new_folder):
    file = on_disk(admin, path := f"{new_folder('posix')}/f", "alice", 0o200, "text")
    alice.put(path, b"new")
    stateid = alice.open(path, opens.SHARE_WRITE)
    alice.write(path, stateid, b"er", 3)
    assert (alice.get(path, Attr.SIZE), status_of(alice.read, path, stateid)) == (5, Status.ACCESS)
    alice.close(path, stateid)
    assert file.read_text() == "newer"
    assert f"{file.parent.name}/f" not in admin.samba.run("smbstatus", "--locks")


def test_the_audit_log_smbstatus_and_the_bin_name_the_user(samba, admin, alice, bob, new_folder):
    folder = new_folder("posix-bin", mode=0o777)
    alice.put(path := f"{folder}/audited", b"text", mode=0o666)
    opened = {user: user.open(path) for user in (alice, bob)}
    assert bob.read(path, opened[bob]) == b"text"
    status = json.loads(samba.run("smbstatus", "--json", "--locks"))["open_files"]
    (file,) = (one for name, one in status.items() if name.endswith("audited"))
    assert {one["uid"] for one in file["opens"].values()} == {site.UIDS["alice"], site.UIDS["bob"]}
    for user, stateid in opened.items():
        user.close(path, stateid)
    bob.remove(path)
    binned = admin.on_disk("/posix-bin/bin/bob")
    assert (binned.stat().st_uid, (binned / "audited").read_text()) == (site.UIDS["bob"], "text")
    lines = [line.strip().split("|") for line in (samba.root / "log").read_text().splitlines()]
    done = {
        (line[0].replace("CORP\\", ""), line[1].removesuffix("_send"))
        for line in lines
        if line[-1].endswith("audited") and line[1:]
    }
    assert {("audit of alice", "pwrite"), ("audit of bob", "pread")} <= done
    assert "audit of gateway" not in {who for who, _ in done}


def test_the_shares_lists_hold_without_being_repeated(admin, gateway, new_folder):
    folder = new_folder("posix-lists", mode=0o777)
    alice, bob, carol = map(gateway.client, site.PEOPLE)
    alice.put(f"{folder}/f", b"text", mode=0o666)
    assert (bob.contents(f"{folder}/f"), bob.access(folder)) == (b"text", READ | LOOKUP)
    assert status_of(bob.put, f"{folder}/f", b"") is Status.ACCESS
    assert status_of(bob.make, f"{folder}/d") is Status.ACCESS
    his = on_disk(admin, f"{folder}/his", "bob", 0o444, "text")  # Nor does anybody stand in.
    dating = {Attr.TIME_MODIFY_SET: basics.Time(1, 0)}
    assert status_of(bob.set, f"{folder}/his", dating) is Status.ACCESS
    assert his.stat().st_mtime > 1
    assert carol.listing("/posix-lists") is carol.contents(alice.handle(f"{folder}/f")) is None
    assert carol.access("/posix-lists") == 0
    for anybody in (carol, gateway.client("root")):  # As a mount does.
        assert anybody.get("/posix-lists", Attr.SPACE_TOTAL)


def test_nobody_stands_in_for_a_user_who_has_just_lost_the_right_to_write(
    samba, admin, alice, new_folder
):
    path = f"{new_folder('posix', mode=0o777)}/f"
    hers = on_disk(admin, path, "alice", 0o444, "text")
    setting = partial(samba.run, "sharesec", "posix", "--replace")
    before = "S-1-1-0:ALLOWED/0/FULL"
    assert alice.access(path)
    try:
        setting(f"{admin.sids['gateway']}:ALLOWED/0/FULL")
        dating = {Attr.TIME_MODIFY_SET: basics.Time(1, 0)}
        assert status_of(alice.set, path, dating) is Status.ACCESS
    finally:
        setting(before)
    assert hers.stat().st_mtime > 1
    alice.set(path, dating)


def test_a_file_opened_for_a_user_closes_to_them_with_the_share(
    samba, admin, start_gateway, new_folder
):
    export = site.export_as_user(samba, "posix")
    alice = start_gateway(export, cache={"max_age_seconds": 1}).client("alice")
    stateid = alice.create(path := f"{new_folder('posix', mode=0o777)}/f", mode=0o444)
    writing = partial(status_of, alice.write, alice.handle(path), stateid, b"text")
    assert writing() is Status.OK
    try:
        samba.run("sharesec", "posix", "--replace", f"{admin.sids['gateway']}:ALLOWED/0/FULL")
        site.eventually(writing, Status.ACCESS)
    finally:
        samba.run("sharesec", "posix", "--replace", "S-1-1-0:ALLOWED/0/FULL")


@pytest.mark.standalone
@pytest.mark.parametrize("fault", ["another key", "no key", "another address"])
def test_without_a_session_nobody_gets_the_service_accounts_rights(
    samba, admin, start_gateway, new_folder, fault
):
    folder = new_folder("plain", "everyone:f", flags=INHERITABLE)
    admin.write(f"{folder}/f", b"text")
    export = site.export_as_user(samba, "plain")
    export |= {"user_source_address": "127.0.0.9"} if fault == "another address" else {}
    gateway = start_gateway(export)
    if fault == "another key":
        (gateway.folder / "ticket.key").write_bytes(site.new_keytab())
    elif fault == "no key":
        (gateway.folder / "ticket.key").unlink()
    alice = gateway.client("alice")
    answers = {
        outcome(alice.listing, "/plain"),
        outcome(alice.contents, f"{folder}/f"),
        outcome(alice.make, "/plain/new"),
    }
    assert answers <= {None, Status.ACCESS, Status.DELAY}
    assert not admin.on_disk("/plain/new").exists()
    assert "alice gets no session" in gateway.log


def test_explain_and_who_say_when_it_is_the_server_that_refuses(gateway, hr):
    with console_of(gateway) as console:
        hers, refused = (console.explain(f"{hr}/pay", name) for name in ("alice", "carol"))
        assert hers.listed.granted & hers.read.granted & hers.write.granted & hers.delete.granted
        for found in (refused.listed, refused.read, refused.write, refused.delete):
            assert (found.granted, found.cause) == (False, pb.CAUSE_SERVER)
        said = console("who", f"{hr}/pay")
    refuses = f"The SMB server, and not the policy, refuses {site.WORKGROUP or 'LAB'}\\"
    assert f"{refuses}carol: see, read, write, delete" in said
    assert f"{refuses}alice" not in said
