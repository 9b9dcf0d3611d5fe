"""Each kind of malformed input that was once mishandled, with the right outcome."""

import hashlib
import struct
from types import SimpleNamespace

import pytest

from fuzz.targets import TARGETS
from gateway.acl.inheritance import inherit
from gateway.acl.sddl import from_sddl
from gateway.acl.sid import ADMINISTRATORS, BUILTIN
from gateway.common.errors import Fault, FileError
from gateway.smb import files
from gateway.smb.status import ProtocolError
from gateway.smb.wire import eas, info
from gateway.smb.wire.header import HEADER, Reply
from gateway.store.encoding import special_files, xattrs


def reply_with(output):
    body = struct.pack("<HHI", 9, HEADER.size + 8, len(output)) + output
    return Reply(0, 0, 0, memoryview(bytes(HEADER.size) + body))


def test_an_extended_attribute_that_is_cut_short_is_no_value():
    record = struct.pack("<IxBH", 0, 1, 5) + b"a\0value"
    assert eas.parse_eas(reply_with(record)) == {b"a": b"value"}
    with pytest.raises(ProtocolError, match="overruns"):
        eas.parse_eas(reply_with(record[:-1]))


def test_a_listing_that_is_cut_short_is_not_taken_for_the_whole():
    with pytest.raises(ProtocolError, match="beyond"):
        list(info.parse_listing(memoryview(struct.pack("<I56xI16x", 88, 2) + b"a\0")))


async def test_a_listing_cannot_go_on_for_ever_with_nothing():
    async def call(_):
        return [reply_with(b"")]

    tree = SimpleNamespace(call=call, negotiated=SimpleNamespace(max_transfer=2**16))
    with pytest.raises(ProtocolError, match="neither goes on nor ends"):
        await anext(files.list_directory(files.SmbOpen(tree, bytes(16))))


def test_a_challenge_from_beyond_the_calendar_fails_the_sign_in():
    handshake, timestamp = TARGETS["smb-handshake"], b"\7\0\x08\0"
    before, _, after = handshake.seeds()[0].partition(timestamp)
    assert handshake.run(before + timestamp + after)
    assert not handshake.run(before + timestamp + b"\xff" * 8 + after[8:])


def test_xattr_names_that_linux_cannot_have_are_left_out():
    assert xattrs.decode({b"%00": b"\0", b"a%00b": b"1", b"c%00": b"\0"}) == {b"c": b""}


@pytest.mark.parametrize("target", [b"a\0b", b"a" * 1025], ids=["NUL", "long"])
def test_a_symlink_file_whose_target_is_no_path_is_a_plain_file(target):
    checksum = hashlib.md5(target).hexdigest().encode()
    assert (
        special_files.parse(b"XSym\n%04d\n%s\n%s" % (len(target), checksum, target))
        == special_files.PLAIN
    )


def test_an_acl_that_inheritance_makes_too_large_says_so():
    entries = "".join(f"(A;OICI;GA;;;S-1-22-1-{uid})" for uid in range(1400))
    child = inherit(from_sddl(f"D:{entries}", BUILTIN), ADMINISTRATORS, ADMINISTRATORS, True)
    with pytest.raises(FileError, match="2800 entries") as raised:
        child.pack()
    assert raised.value.fault is Fault.NO_SPACE
