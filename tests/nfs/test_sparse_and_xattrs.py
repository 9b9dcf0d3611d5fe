"""What minor version 2 adds."""

import os
import random

import pytest

from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, files, xattrs
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import outcome

ANYONE = basics.ANONYMOUS_STATEID
BLOCK = 2**16


@pytest.fixture
def path(alice, new_folder):
    folder = new_folder("abe", "alice:m bob", flags=INHERITABLE)
    alice.put(f"{folder}/f", b"x" * 4 * BLOCK)
    return f"{folder}/f"


def test_holes_are_punched_found_and_skipped(alice, path):
    def seek(offset, what):
        return outcome(alice.call, path, Step(Op.SEEK, data.SeekArgs(ANYONE, offset, what.TAG)))

    alice.call(path, Step(Op.DEALLOCATE, data.RangeArgs(ANYONE, BLOCK, BLOCK)))
    alice.call(path, Step(Op.ALLOCATE, data.RangeArgs(ANYONE, 0, 5 * BLOCK)))
    assert alice.contents(path) == b"x" * BLOCK + bytes(BLOCK) + b"x" * 2 * BLOCK + bytes(BLOCK)
    alice.set(path, {Attr.SIZE: 6 * BLOCK})
    assert seek(0, data.Hole) == data.SeekResult(False, BLOCK)
    assert seek(BLOCK, data.Data) == data.SeekResult(False, 2 * BLOCK)
    assert seek(6 * BLOCK, data.Data) is Status.NXIO
    read = alice.call(path, Step(Op.READ_PLUS, data.ReadArgs(ANYONE, BLOCK, 9 * BLOCK)))
    assert read == data.ReadPlusResult(
        True,
        [
            data.Hole(BLOCK, BLOCK),
            data.Data(2 * BLOCK, b"x" * 2 * BLOCK + bytes(BLOCK)),
            data.Hole(5 * BLOCK, BLOCK),
        ],
    )
    too_much = Step(Op.ALLOCATE, data.RangeArgs(ANYONE, 0, 2**60))
    assert outcome(alice.call, path, too_much) is Status.NOSPC


def test_the_server_copies_for_those_who_may_read_and_write(admin, alice, bob, path):
    content, source = random.Random(3).randbytes(17 * 2**20 + 5), f"{path}.source"
    admin.write(source, b"")
    admin.on_disk(source).write_bytes(content)
    extent = data.CloneArgs(ANYONE, ANYONE, 1, 0, 0)
    copy = Step(Op.COPY, data.CopyArgs(extent, True, True, 0))
    assert outcome(bob.between, source, path, copy) is Status.ACCESS
    assert alice.between(source, path, copy).count == len(content) - 1
    assert admin.on_disk(path).read_bytes() == content[1:]
    assert alice.get(path, Attr.SIZE) == len(content) - 1
    assert outcome(alice.between, source, path, Step(Op.CLONE, extent)) is Status.NOTSUPP
    admin.secure(source, admin.acl("bob"))
    assert outcome(alice.between, source, path, copy) is Status.ACCESS


def put(client, path, name, value, option=xattrs.EITHER):
    return outcome(client.call, path, Step(Op.SETXATTR, xattrs.SetArgs(option, name, value)))


def get(client, path, name):
    found = outcome(client.call, path, Step(Op.GETXATTR, files.Name(name)))
    return found if isinstance(found, Status) else found.value


def test_xattrs_keep_any_name_and_value(alice, bob, path):
    values = {b"plain": b"1", b"empty": b"", "a:b/é%41".encode(): b"\0\xff", b"x.y": b"v" * 999}
    for name, value in values.items():
        put(alice, path, name, b"first")
        put(alice, path, name, value)
    assert {name: get(bob, path, name) for name in values} == values
    assert bob.call(path, Step(Op.LISTXATTRS, xattrs.ListArgs(0, 999))).names == sorted(values)
    assert put(bob, path, b"plain", b"2") is Status.ACCESS
    assert put(alice, path, b"PLAIN", b"2") is Status.EXIST
    alice.call(path, Step(Op.REMOVEXATTR, files.Name(b"empty")))
    assert get(alice, path, b"empty") is Status.NOXATTR


@pytest.mark.parametrize("name", [b"DOSATTRIB", b"SAMBA_PAI", b"DosStream.s:$DATA"])
def test_sambas_own_xattrs_are_out_of_reach(admin, alice, path, name):
    disk = admin.on_disk(path)
    before = {key: os.getxattr(disk, key) for key in os.listxattr(disk)}
    put(alice, path, name, b"0x1020")
    assert {key: os.getxattr(disk, key) for key in before} == before
    assert f"user.{name.decode()}" not in set(os.listxattr(disk)) - set(before)
