import os
import time

import pytest

from gateway.acl import rights
from gateway.common import dos
from gateway.harness.nfs_session import Step
from gateway.nfs.attributes import encode
from gateway.nfs.wire import basics, files
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import fails_with, outcome, status_of

DATA, DIRENTS = Attr.UNCACHEABLE_FILE_DATA, Attr.UNCACHEABLE_DIRENT_METADATA


@pytest.fixture
def plain(admin, new_folder):
    folder = new_folder("plain", "alice:m bob")
    admin.write(f"{folder}/f", b"text", admin.acl("alice:m bob"))
    return folder


def make_offline(admin, path):
    admin.write(path, b"on tape", admin.acl("alice"))
    os.setxattr(admin.on_disk(path), "user.DOSATTRIB", b"0x1020\0")


def test_88_is_true_under_abe_and_cannot_be_cleared(alice, new_folder):
    folder = new_folder("abe", "alice:f")
    assert alice.attributes(folder, DATA, DIRENTS) == {DATA: False, DIRENTS: True}
    assert outcome(alice.set, folder, {DIRENTS: False}) is Status.PERM
    assert basics.bits_in(alice.set(folder, {DIRENTS: True}).mask) == 1 << 88


@pytest.mark.parametrize(("name", "mark", "other"), [("", DIRENTS, DATA), ("f", DATA, DIRENTS)])
def test_a_mark_is_set_and_cleared_by_those_who_may(alice, bob, plain, name, mark, other):
    path = f"{plain}/{name}"
    for value in (True, False):
        before = alice.get(path, Attr.CHANGE)
        assert outcome(bob.set, path, {mark: value}) is Status.ACCESS
        alice.set(path, {mark: value})
        assert bob.attributes(path, mark, other) == {mark: value, other: False}
        assert alice.get(path, Attr.CHANGE) != before
    assert outcome(alice.set, path, {other: True}) is Status.WRONG_TYPE


def test_attributes_87_and_88_belong_to_minor_version_2(gateway, alice, plain):
    old = gateway.client("alice", minor_version=1)
    new_in_2 = basics.bits_of([Attr.OFFLINE, DATA, DIRENTS])
    assert basics.bits_in(alice.get(plain, Attr.SUPPORTED_ATTRS)) & new_in_2 == new_in_2
    assert basics.bits_in(old.get(plain, Attr.SUPPORTED_ATTRS)) & new_in_2 == 0
    assert old.attributes(plain, DATA, DIRENTS) == {}
    assert outcome(old.set, plain, {DIRENTS: True}) is Status.ATTRNOTSUPP


def test_dos_attributes_are_the_servers_and_hide_nothing(admin, alice, folder):
    admin.write(f"{folder}/.dot", b"", admin.acl("alice"))
    admin.write(f"{folder}/sys", b"", admin.acl("alice"))
    admin.set_basics(f"{folder}/sys", dos.SYSTEM, created=10**9)
    make_offline(admin, f"{folder}/tape")
    bits = (Attr.HIDDEN, Attr.SYSTEM, Attr.ARCHIVE, Attr.OFFLINE)
    shown = {
        entry.name: {bit for bit, value in alice.decode(entry.attributes).items() if value}
        for entry in alice.page(folder, 0, 4096, *bits).entries
    }
    assert shown == {
        b".dot": {Attr.HIDDEN, Attr.ARCHIVE},
        b"sys": {Attr.SYSTEM},
        b"tape": {Attr.OFFLINE, Attr.ARCHIVE},
    }
    assert alice.get(f"{folder}/sys", Attr.TIME_CREATE) == basics.Time(10**9, 0)
    assert alice.contents(f"{folder}/tape") == b"on tape"


def test_an_export_can_hide_entries_and_refuse_recalls(admin, start_gateway, folder):
    admin.write(f"{folder}/.dot", b"text", admin.acl("alice"))
    make_offline(admin, f"{folder}/tape")
    export = site.export(admin.samba, "abe", hide=["hidden"], offline="deny")
    alice = start_gateway(export).client("alice")
    assert alice.listing(folder) == ["tape"]
    assert alice.contents(f"{folder}/.dot") == b"text"
    assert alice.get(f"{folder}/tape", Attr.SIZE) == 7
    assert alice.contents(f"{folder}/tape") is None


def test_dacl_keeps_the_flags_that_acl_drops(admin, alice, new_folder):
    folder = new_folder("abe", "-bob staff", flags=INHERITABLE | 0x10)
    both, mask = alice.attributes(folder, Attr.ACL, Attr.DACL), rights.READ | rights.RUN
    assert both[Attr.ACL] == [
        basics.Ace(1, 0x3, mask, b"20002"),
        basics.Ace(0, 0x43, mask, b"21000"),
    ]
    assert [ace.flags for ace in both[Attr.DACL].entries] == [0x83, 0xC3]


def test_times_and_owners(admin, alice, folder):
    admin.write(f"{folder}/f", b"", admin.acl("alice", owner="bob", group="S-1-5-21-1-2-3-4"))
    found = alice.attributes(f"{folder}/f", Attr.OWNER, Attr.OWNER_GROUP, Attr.TIME_MODIFY)
    assert (found[Attr.OWNER], found[Attr.OWNER_GROUP]) == (b"20002", b"65534")
    assert found[Attr.TIME_MODIFY].seconds == pytest.approx(time.time(), abs=300)


def test_every_attribute_can_be_read_and_verified(alice, example):
    everything = encode.supported(2) & ~encode.WRITE_ONLY
    changeable = basics.bits_of([Attr.RDATTR_ERROR, Attr.SPACE_AVAIL, Attr.SPACE_FREE])
    mask = basics.bitmap_of(everything & ~changeable)
    for path in ("/", f"{example}/a"):
        found = alice.call(path, Step(Op.GETATTR, files.AttributeMask(mask)))
        assert found.mask == mask
        assert status_of(alice.call, path, Step(Op.VERIFY, found)) is Status.OK
        with fails_with(Status.SAME):
            alice.call(path, Step(Op.NVERIFY, found))
    with fails_with(Status.NOT_SAME):
        alice.call(example, Step(Op.VERIFY, found))
