import os

import grpc
import pytest

from gateway.acl import descriptor
from gateway.api import admin_pb2 as pb
from gateway.common import dos
from gateway.common.errors import CommandError
from gateway.harness.smb_user import split_share
from gateway.nfs.wire import data, opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.console import rejection
from tests.lab.nfs import outcome

pytestmark = pytest.mark.slow

DOS = {
    "hidden": (dos.HIDDEN, Attr.HIDDEN),
    "system": (dos.SYSTEM, Attr.SYSTEM),
    "archive": (dos.ARCHIVE, Attr.ARCHIVE),
}


@pytest.fixture
def path(admin, folder):
    admin.write(f"{folder}/file", b"text", admin.acl("alice:m"))
    return f"{folder}/file"


@pytest.fixture
def posix_file(admin, new_folder):
    path = f"{new_folder('posix')}/file"
    admin.on_disk(path).write_bytes(b"text")
    admin.on_disk(path).chmod(0o600)
    os.chown(admin.on_disk(path), site.UIDS["alice"], site.GROUPS["staff"].gid)
    return path


@pytest.fixture
def readers(gateway, smb):
    """Who lists and reads a file. SMB and NFS must agree."""
    nfs = {name: gateway.client(name) for name in site.PEOPLE}

    def of(path):
        folder, _, name = path.rpartition("/")
        listing, *others = (
            [who for who in site.PEOPLE if test(users[who])]
            for users in (nfs, smb)
            for test in (lambda u: name in u.listing(folder), lambda u: u.contents(path))
        )
        assert others == [listing] * 3
        return " ".join(listing)

    return of


@pytest.mark.parametrize("name", DOS)
@pytest.mark.parametrize("entry", ["path", "folder", "posix_file"])
def test_dos_attributes_show_over_both_protocols(request, abegate, alice, smb, entry, name):
    path, (bit, number) = request.getfixturevalue(entry), DOS[name]
    before = abegate.json(f"attr get {path}")
    for word, value in (("on", True), ("off", False)):
        assert abegate.json(f"attr set {path} {name}={word}") == before | {name: value}
        assert abegate.json(f"attr get {path}") == before | {name: value}
        assert alice.get(path, number) == value
        over_smb = smb["alice"].connection.getAttributes(*split_share(path))
        assert bool(over_smb.file_attributes & bit) == value


def test_setting_one_attribute_keeps_the_rest_of_the_file(abegate, admin, alice, path):
    admin.set_basics(path, dos.READ_ONLY | dos.HIDDEN, created=10**9)
    kept = (Attr.MODE, Attr.HIDDEN, Attr.TIME_CREATE, Attr.TIME_MODIFY, Attr.SIZE)
    before = alice.attributes(path, *kept)
    abegate(f"attr set {path} system=on")
    assert alice.attributes(path, *kept) == before
    assert alice.contents(path) == b"text"


def test_offline_can_be_read(abegate, marked):
    assert abegate.json(f"attr get {marked}/offline")["offline"]
    assert not abegate.json(f"attr get {marked}/usual")["offline"]
    rows = [line.split() for line in abegate(f"attr get {marked}/offline").splitlines()]
    assert ["offline", "yes"] in rows


def test_marking_a_file_hides_it_under_a_rule(abegate, alice, folder, path):
    abegate(f"rule set {folder} --hide hidden")
    change = alice.get(folder, Attr.CHANGE)
    assert alice.listing(folder) == ["file"]
    abegate(f"attr set {path} hidden=on")
    assert alice.listing(folder) == []
    assert alice.get(folder, Attr.CHANGE) != change


def test_attribute_87(abegate, alice, path):
    stateid = alice.open(path, opens.SHARE_WRITE)
    for word, value, stability in (("on", True, data.FILE_SYNC), ("off", False, data.UNSTABLE)):
        assert abegate.json(f"attr set {path} 87={word}")["uncacheable_file_data"] == value
        assert alice.get(path, Attr.UNCACHEABLE_FILE_DATA) == value
        assert alice.write(path, stateid, b"x", stable=data.UNSTABLE).committed == stability
    alice.close(path, stateid)
    alice.set(path, {Attr.UNCACHEABLE_FILE_DATA: True})
    assert abegate.json(f"attr get {path}")["uncacheable_file_data"]


def test_attribute_88(abegate, alice, new_folder):
    path = new_folder("plain")
    for word, value in (("on", True), ("off", False)):
        assert abegate.json(f"attr set {path} 88={word}")["uncacheable_dirent_metadata"] == value
        assert alice.get(path, Attr.UNCACHEABLE_DIRENT_METADATA) == value
    abegate(f"rule set {path} --abe on")
    assert abegate.json(f"attr get {path}")["uncacheable_dirent_metadata"]


def test_an_acl_in_both_forms(abegate, admin, folder):
    admin.secure(folder, admin.acl("-bob:f staff:m", owner="alice", flags=INHERITABLE))
    lines = [line for line in abegate(f"acl get {folder}").splitlines() if "flags:" not in line]
    assert lines == [
        "owner:LAB\\alice",
        "group:LAB\\staff",
        "deny:LAB\\bob:full:files,folders",
        "allow:LAB\\staff:modify:files,folders",
    ]
    sddl, sids = abegate(f"acl get {folder} --sddl"), admin.sids
    assert sddl.startswith(f"O:{sids['alice']}G:{sids['staff']}D:")
    assert f"(D;OICI;0x1f01ff;;;{sids['bob']})(A;OICI;" in sddl


@pytest.mark.parametrize("form", ["file", "sddl"])
def test_what_get_prints_set_takes(abegate, admin, path, new_folder, tmp_path, form):
    model = new_folder(acl="-bob:m eng:f creator:f S-1-22-2-21002 S-1-5-21-1-2-3-4", owner="carol")
    if form == "file":
        (tmp_path / "acl").write_text(abegate(f"acl get {model}"), newline="\r\n")
        abegate(f"acl set {path} --file", tmp_path / "acl")
    else:
        abegate(f"acl set {path} --sddl", abegate(f"acl get {model} --sddl").strip())
    assert admin.descriptor(path) == admin.descriptor(model)


def test_a_new_acl_holds_at_once(abegate, admin, path, readers):
    assert readers(path) == "alice"
    for arguments, expected in (
        ("allow:eng:read", "bob carol"),
        ("--add deny:bob:read", "carol"),
        ("--add allow:alice:modify --remove eng", "alice"),
        ("--remove bob --add allow:@staff:read", "alice bob"),
        (f"--sddl D:(A;;FR;;;{admin.sids['carol']})", "carol"),
        ("acl:empty", ""),
        ("--sddl D:(A;;GR;;;WD)", "alice bob carol"),
    ):
        abegate(f"acl set {path} {arguments}")
        assert readers(path) == expected, arguments


def test_what_is_not_mentioned_stays(abegate, admin, alice, path):
    before = admin.descriptor(path)
    abegate(f"acl set {path} owner:bob")
    after = admin.descriptor(path)
    assert (after.owner, after.group, after.dacl) == (admin.sids["bob"], before.group, before.dacl)
    assert alice.get(path, Attr.OWNER) == b"%d" % site.UIDS["bob"]
    abegate(f"acl set {path} flags:protected allow:carol:full")
    after = admin.descriptor(path)
    assert (after.owner, after.group) == (admin.sids["bob"], before.group)
    assert after.control & descriptor.DACL_PROTECTED


def test_a_folders_acl_does_not_spread(abegate, admin, folder, path, readers):
    before = admin.descriptor(path)
    abegate(f"acl set {folder} allow:Everyone:full:files,folders")
    assert admin.descriptor(path) == before
    admin.write(f"{folder}/new", b"text")
    assert (readers(path), readers(f"{folder}/new")) == ("alice", "alice bob carol")


def test_an_acl_on_a_posix_share(abegate, bob, posix_file, readers):
    assert readers(posix_file) == "alice"
    assert "owner:LAB\\alice" in abegate(f"acl get {posix_file}").splitlines()
    said = abegate(f"acl set {posix_file} --add allow:carol:read")
    assert said == abegate(f"acl get {posix_file}")
    assert readers(posix_file) == "alice carol"
    abegate(f"acl set {posix_file} --remove carol")
    assert readers(posix_file) == "alice"
    abegate(f"acl set {posix_file} allow:alice:read allow:staff:read")
    assert readers(posix_file) == "alice bob"
    assert outcome(bob.open, posix_file, opens.SHARE_WRITE) is Status.ACCESS


def test_a_posix_share_refuses_an_owner_that_it_does_not_know(abegate, admin, posix_file):
    before = admin.descriptor(posix_file)
    request = pb.SetAclRequest(path=posix_file, sddl="O:S-1-5-21-1-2-3-4D:(A;;FA;;;WD)")
    assert rejection(abegate.stub.SetAcl, request) == (grpc.StatusCode.INVALID_ARGUMENT, "sddl")
    assert admin.descriptor(posix_file) == before


def test_one_faulty_line_stops_them_all(abegate, path, readers):
    with pytest.raises(CommandError, match="allow:carol:raed"):
        abegate(f"acl set {path} allow:bob:read allow:carol:raed")
    assert readers(path) == "alice"


def test_an_empty_acl_on_a_posix_share_is_applied_or_refused(abegate, admin, bob, posix_file):
    admin.on_disk(posix_file).chmod(0o644)
    request = pb.SetAclRequest(path=posix_file, lines=["acl:empty"])
    assert (rejection(abegate.stub.SetAcl, request), bob.contents(posix_file)) in (
        ((grpc.StatusCode.OK,), None),
        ((grpc.StatusCode.INVALID_ARGUMENT, "lines"), b"text"),
    )


def test_unhiding_a_dot_file_is_applied_or_refused(abegate, admin, alice, folder):
    path = f"{folder}/.profile"
    admin.write(path, b"", admin.acl("alice"))
    request = pb.SetAttributesRequest(path=path, attributes={"hidden": False})
    assert (rejection(abegate.stub.SetAttributes, request), alice.get(path, Attr.HIDDEN)) in (
        ((grpc.StatusCode.OK,), False),
        ((grpc.StatusCode.INVALID_ARGUMENT, "attributes.hidden"), True),
    )
