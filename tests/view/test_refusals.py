"""Who gets nothing."""

import io
import os
import subprocess

import pytest
from smb.smb_structs import OperationFailure

from gateway.harness.nfs_session import Step, User
from gateway.harness.smb_user import split_share
from gateway.nfs.wire import basics, files, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.nfs import Client, fails_with, outcome, status_of


def everything_on(client, handle):
    return {
        status_of(client.get, handle, Attr.SIZE),
        status_of(client.get, handle, Attr.ACL),
        status_of(client.open, handle),
        status_of(client.read, handle, basics.ANONYMOUS_STATEID),
        status_of(client.read, handle, basics.BYPASS_STATEID),
        status_of(client.set, handle, {Attr.UNCACHEABLE_FILE_DATA: True}),
    }


def test_a_hidden_file_gives_access_and_never_noent(bob, example):
    assert status_of(bob.handle, f"{example}/a") is Status.ACCESS
    assert status_of(bob.handle, f"{example}/nothing") is Status.NOENT


def test_a_borrowed_handle_gives_nothing(alice, bob, example):
    handle = alice.handle(f"{example}/a")
    assert everything_on(bob, handle) == {Status.ACCESS}
    assert bob.access(handle) == 0


def test_a_borrowed_stateid_gives_nothing(alice, bob, example):
    handle = alice.handle(f"{example}/a")
    stateid = alice.open(handle)
    assert outcome(bob.read, handle, stateid) is Status.BAD_STATEID
    for name in ("bob", "root"):
        on_her_machine = Client(alice.session, site.user(name))
        assert outcome(on_her_machine.read, handle, stateid) is Status.ACCESS
    assert outcome(alice.read, f"{example}/b", stateid) is Status.BAD_STATEID
    assert alice.read(handle, stateid) == b"text of a"


def test_a_handle_with_any_byte_changed_is_refused(alice, example):
    handle = alice.handle(f"{example}/a")
    forged = [handle[:i] + bytes([handle[i] ^ 1]) + handle[i + 1 :] for i in range(len(handle))]
    forged += [b"", handle[:-1], handle + b"\0"]
    assert {status_of(alice.handle, h) for h in forged} == {Status.BADHANDLE, Status.STALE}


@pytest.mark.parametrize("uid", [0, 4242, 65534, site.UIDS["dave"], 2**32 - 1])
def test_root_strangers_and_disabled_accounts_can_only_mount(gateway, admin, alice, folder, uid):
    admin.write(f"{folder}/f", b"public", admin.acl("everyone:f"))
    nobody = Client(gateway.session(), User(uid, [21000]))
    assert nobody.listing("/") == [f"{share}/" for share in sorted([*site.SHARES, "by-user"])]
    assert nobody.get("/abe", Attr.UNCACHEABLE_DIRENT_METADATA)
    assert nobody.listing("/abe") is None
    answers = [status_of(nobody.handle, path) for path in (folder, "/abe/nothing")]
    assert answers == ([Status.ACCESS] * 2 if uid else [Status.OK, Status.NOENT])
    assert status_of(nobody.get, "/abe", Attr.ACL) is Status.ACCESS
    assert everything_on(nobody, alice.handle(f"{folder}/f")) == {Status.ACCESS}


def test_claiming_a_mapped_group_does_not_join_it(gateway, admin, folder):
    admin.write(f"{folder}/f", b"", admin.acl("staff S-1-22-2-21000"))
    carol = Client(gateway.session(), User(site.UIDS["carol"], [21000]))
    assert carol.listing(folder) == []


def test_clients_rules_decide_by_address_and_port(samba, admin, start_gateway, example):
    gateway = start_gateway(
        site.export(samba, "abe", clients=["127.0.0.0/31(insecure)", "127.0.0.3"]),
        site.export(samba, "plain", clients=["127.0.0.4(insecure)"]),
        site.export(
            samba, "abe", "/as/bob", clients=["localhost(insecure,all_squash,anonuid=20002)"]
        ),
    )
    alice = gateway.client("alice")
    handle = alice.handle(f"{example}/a")
    assert alice.listing("/") == ["abe/", "as/", "by-user/"]
    assert alice.listing(example.replace("/abe", "/as/bob")) == ["b", "c"]
    assert outcome(alice.set, handle, {Attr.UNCACHEABLE_FILE_DATA: True}) is Status.ROFS

    stranger = gateway.client("alice", source=("127.0.0.2", 0))
    assert status_of(stranger.handle, "/") is Status.ACCESS
    assert everything_on(stranger, handle) == {Status.ACCESS}
    assert everything_on(gateway.client("alice", source=("127.0.0.3", 0)), handle) == {Status.PERM}
    assert gateway.client("alice", source=("127.0.0.3", 600 + os.getpid() % 400)).contents(handle)
    other = gateway.client("alice", source=("127.0.0.4", 0))
    assert other.listing("/") == ["by-user/", "plain/"]
    assert everything_on(other, handle) == {Status.ACCESS}
    assert "needs the option `insecure`" in gateway.log


def test_a_stranger_cannot_displace_a_client(gateway):
    real = gateway.connect()
    real.establish(b"Linux NFSv4.2 host")
    gateway.connect(source=("127.0.0.2", 0)).establish(b"Linux NFSv4.2 host", b"rebooted")
    assert Client(real, site.user("alice")).listing("/")


def test_rights_deep_in_a_tree_need_none_above(admin, alice, folder):
    admin.make_directory(f"{folder}/closed", admin.acl("bob"))
    admin.write(f"{folder}/closed/hers", b"deep", admin.acl("alice"))
    assert alice.listing(folder) == []
    assert alice.listing(f"{folder}/closed") is None
    assert alice.contents(f"{folder}/closed/hers") == b"deep"


def test_a_posix_handle_needs_search_rights_all_the_way(admin, alice, bob, new_folder):
    folder = new_folder("posix")
    disk = admin.on_disk(folder)
    (disk / "hers/open").mkdir(parents=True)
    (disk / "hers/open/f").write_text("text")
    os.link(disk / "hers/open/f", disk / "link")
    (disk / "hers/open/only").write_text("text")
    os.chown(disk / "hers", site.UIDS["alice"], 0)
    (disk / "hers").chmod(0o700)
    assert everything_on(bob, alice.handle(f"{folder}/hers/open/only")) == {Status.ACCESS}
    linked = bob.handle(f"{folder}/link")
    assert alice.handle(f"{folder}/hers/open/f") == linked
    assert bob.contents(linked) == b"text"


def test_an_exported_subfolder_is_all_that_can_be_reached(admin, start_gateway, new_folder):
    folder = new_folder("posix")
    disk = admin.on_disk(folder)
    (disk / "sub").mkdir()
    (disk / "sub/f").write_text("inside")
    (disk / "secret").write_text("outside")
    alice = start_gateway(site.export(admin.samba, f"{folder[1:]}/sub", "/sub")).client("alice")
    for name in (b"..", b"../secret", b"..\\secret", b"f:stream", b"F", b"f.", b"f ", b"*"):
        lookup = Step(Op.LOOKUP, files.Name(name))
        assert status_of(alice.call, "/sub", lookup) in (Status.BADNAME, Status.NOENT), name
    assert alice.call("/sub", Step(Op.LOOKUPP), Step(Op.GETFH)).handle == alice.handle("/")
    handle = alice.handle("/sub/f")
    disk.chmod(0o700)
    site.eventually(lambda: alice.contents(handle), None)
    disk.chmod(0o755)
    (disk / "sub/f").rename(disk / "moved")
    site.eventually(lambda: status_of(alice.open, handle), Status.STALE)


def test_an_open_keeps_its_rights_and_a_new_one_is_checked_at_once(admin, alice, example):
    handle = alice.handle(f"{example}/a")
    stateid = alice.open(handle)
    admin.secure(f"{example}/a", admin.acl("bob"))
    with fails_with(Status.ACCESS):
        alice.open(handle)
    assert alice.read(handle, stateid) == b"text of a"
    assert alice.get(handle, Attr.SIZE) == 9
    alice.close(handle, stateid)
    assert everything_on(alice, handle) == {Status.ACCESS}


def test_the_shares_own_acl_counts(start_samba, start_gateway):
    samba = start_samba(shares={"plain": site.SHARES["plain"] + "browseable = no"})
    (samba.root / "plain/f").write_text("text")
    samba.run("sharesec", "plain", "--add", "S-1-22-1-20002:DENIED/0/FULL")
    gateway = start_gateway(site.export(samba, "plain"), cache={"max_age_seconds": 1})
    alice, bob = gateway.client("alice"), gateway.client("bob")
    handle = alice.handle("/plain/f")
    assert bob.listing("/plain") is None
    assert everything_on(bob, handle) == {Status.ACCESS}
    samba.run("sharesec", "plain", "--add", "S-1-22-1-20001:DENIED/0/FULL")
    site.eventually(lambda: outcome(alice.contents, handle), None)


def test_two_groups_do_not_add_up_to_one_system_call(admin, alice, smb, new_folder):
    folder = new_folder("posix")
    directory, file = admin.on_disk(f"{folder}/d"), admin.on_disk(f"{folder}/f")
    directory.mkdir(0o700)
    (directory / "old").touch()
    file.touch(0o600)
    subprocess.run(["setfacl", "-m", "g:21000:r-x,g:21002:-w-", directory, file], check=True)
    assert alice.listing(f"{folder}/d") == smb["alice"].listing(f"{folder}/d") == ["old"]
    assert outcome(alice.make, f"{folder}/d/new") is Status.ACCESS
    assert outcome(alice.remove, f"{folder}/d/old") is Status.ACCESS
    assert outcome(alice.open, f"{folder}/f", opens.SHARE_BOTH) is Status.ACCESS
    for access in (opens.SHARE_READ, opens.SHARE_WRITE):
        alice.close(f"{folder}/f", alice.open(f"{folder}/f", access))
    for path in ("d/new", "f"):  # pysmb opens to read and write.
        with pytest.raises(OperationFailure):
            smb["alice"].connection.storeFile(*split_share(f"{folder}/{path}"), io.BytesIO())
