"""What the random trees cannot show, because Samba will not store it."""

import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.acl import check, mode, nfs4, rights, sid
from gateway.acl.descriptor import ALLOW, DENY, Ace, Descriptor
from gateway.acl.principal import Principal
from gateway.acl.token import TokenSids

ALICE, BOB, STAFF = (f"S-1-5-21-1-2-3-{rid}" for rid in (1001, 1002, 1100))
TOKEN = TokenSids({ALICE, STAFF, sid.EVERYONE})
PRINCIPALS = {ALICE: Principal(False, 1), BOB: Principal(False, 2), STAFF: Principal(True, 9)}
R, RW, RWX = rights.READ, rights.READ | rights.WRITE, rights.ALL


def allowing(*pairs, owner=ALICE):
    return Descriptor(owner, STAFF, tuple(Ace(ALLOW, 0, mask, who) for who, mask in pairs))


def exotic(ace_type, extra=b""):
    body = struct.pack("<I", rights.READ_DATA) + extra + sid.pack_sid(ALICE) + b"artx"
    return Ace(ace_type, 0, 0, ALICE, struct.pack("<BBH", ace_type, 0, 4 + len(body)) + body)


@pytest.mark.parametrize("ace", [exotic(0xA), exotic(0x6, b"\1\0\0\0" + bytes(16)), exotic(0x7F)])
def test_a_conditional_or_unknown_deny_denies(ace):
    raw = Descriptor(BOB, STAFF, (ace, Ace(ALLOW, 0, R, ALICE))).pack()
    assert check.windows_rights(Descriptor.unpack(raw), TOKEN) == R & ~rights.READ_DATA
    assert Descriptor.unpack(raw).pack() == raw


@pytest.mark.parametrize("ace", [exotic(0x9), exotic(0x5, bytes(4))])
def test_a_conditional_allow_grants_nothing(ace):
    assert (
        check.windows_rights(Descriptor.unpack(Descriptor(BOB, STAFF, (ace,)).pack()), TOKEN) == 0
    )


def test_null_empty_and_absent_dacls():
    def granted(dacl, control):
        return check.windows_rights(
            Descriptor.unpack(Descriptor(BOB, STAFF, dacl, control).pack()), TOKEN
        )

    assert [granted(None, 4), granted((), 4), granted(None, 0)] == [rights.ALL, 0, 0]


def test_on_posix_only_the_owner_may_change_permissions():
    descriptor = allowing((BOB, RWX), (STAFF, RWX), (sid.EVERYONE, 0), owner=BOB)
    assert not check.posix_rights(descriptor, TOKEN, {ALICE}) & (
        rights.WRITE_DAC | rights.WRITE_OWNER
    )
    assert check.posix_rights(descriptor, TokenSids({BOB}), {BOB}) & rights.WRITE_DAC


@pytest.mark.parametrize(
    ("descriptor", "expected"),
    [
        (allowing((ALICE, RW), (sid.SYSTEM, RWX), (sid.ADMINISTRATORS, RWX)), 0o600),
        (allowing((ALICE, RW), (STAFF, R)), 0o640),
        (allowing((ALICE, R), (BOB, RW)), 0o466),
        (allowing((STAFF, RW)), 0o660),
        (allowing((sid.AUTHENTICATED_USERS, RWX)), 0o777),
        (
            Descriptor(ALICE, STAFF, (Ace(DENY, 0, RW, STAFF), Ace(ALLOW, 0, R, sid.EVERYONE))),
            0o404,
        ),
        (Descriptor(ALICE, STAFF, None), 0o777),
    ],
)
def test_a_cautious_mode_never_makes_a_file_look_more_private_than_it_is(descriptor, expected):
    assert mode.windows_mode(descriptor, PRINCIPALS, False, is_cautious=True) == expected


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (((ALLOW, R, ALICE), (ALLOW, RW, BOB)), 0o460),
        (((ALLOW, RW, ALICE), (ALLOW, R, sid.USERS), (ALLOW, RWX, sid.SYSTEM)), 0o644),
        (((DENY, RW, STAFF), (ALLOW, R, sid.EVERYONE)), 0o404),
        (((DENY, RW, STAFF), (ALLOW, R, BOB)), 0o040),
    ],
)
def test_named_users_count_in_the_group_class(entries, expected):
    descriptor = Descriptor(ALICE, STAFF, tuple(Ace(kind, 0, *rest) for kind, *rest in entries))
    assert mode.windows_mode(descriptor, PRINCIPALS, is_directory=False) == expected


def test_a_posix_class_with_fewer_rights_gets_a_deny_entry():
    acl = nfs4.from_posix(allowing((ALICE, RW), (STAFF, 0), (sid.EVERYONE, R)), PRINCIPALS)
    assert [(ace.type, ace.who, ace.mask & 7) for ace in acl.entries] == [
        (ALLOW, "OWNER@", 7),
        (ALLOW, "GROUP@", 0),
        (DENY, "GROUP@", 1),
        (ALLOW, "EVERYONE@", 1),
    ]


@given(st.data())
def test_a_damaged_descriptor_is_read_or_refused(data):
    raw = bytearray(allowing((ALICE, R), (STAFF, RW)).pack())
    raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    with suppress(ValueError):
        cut = bytes(raw[: data.draw(st.sampled_from([len(raw), len(raw) - 1, 30, 3]))])
        assert 0 <= check.windows_rights(Descriptor.unpack(cut), TOKEN) <= rights.ALL
