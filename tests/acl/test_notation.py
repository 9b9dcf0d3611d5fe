import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.acl import notation, rights
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, DENY, INHERITED, Ace, Descriptor
from gateway.acl.sddl import from_sddl
from gateway.acl.sid import EVERYONE
from tests.lab.descriptors import DOMAIN, descriptors, entries, special_entry

BOB, USERS = f"{DOMAIN}-1000", f"{DOMAIN}-513"
NAMES = {BOB: "LAB\\bob", USERS: "LAB\\Domain Users", EVERYONE: "Everyone"}
SIDS = {name: sid for sid, name in NAMES.items()}


@given(descriptors)
def test_round_trip(descriptor):
    lines = notation.to_lines(descriptor, NAMES)
    sids = {name: SIDS[name] for name in notation.accounts_in(lines)}
    assert notation.from_lines(lines, sids) == descriptor


@given(st.text() | st.sampled_from(["a:b", " a", "S-1-1-0"]))
def test_any_name_leads_back_to_its_account(name):
    ace = Ace(ALLOW, 0, rights.READ, BOB)
    assert notation.entry_from(notation.entry_line(ace, {BOB: name}), {name: BOB}) == ace


def test_how_it_reads():
    sddl = f"O:{BOB}G:DUD:PAI(D;;0x116;;;{BOB})(A;OICIID;0x1301bf;;;DU)(A;;FRFWWO;;;WD)"
    assert notation.to_lines(from_sddl(sddl + "(A;OIIO;0x11000000;;;CO)", DOMAIN), NAMES) == [
        "owner:LAB\\bob",
        "group:LAB\\Domain Users",
        "flags:protected,auto-inherited",
        "deny:LAB\\bob:write",
        "allow:LAB\\Domain Users:modify:files,folders,inherited",
        "allow:Everyone:read,write,take-ownership",
        "allow:S-1-3-0:generic-all,0x1000000:files,inherit-only",
    ]


def test_every_right_has_a_name():
    assert sum(notation.RIGHT_NAMES) == rights.ALL
    assert len(set(notation.RIGHT_NAMES.values())) == 14


def test_denying_write_leaves_reading_alone():
    assert not notation.entry_from("deny:Everyone:write", SIDS).mask & rights.READ
    assert notation.entry_from("allow:Everyone:write", SIDS).mask == rights.WRITE


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["", " # a comment"], Descriptor(None, None, None, 0)),
        ([" Owner : LAB\\bob "], Descriptor(BOB, None, None, 0)),
        (["acl:empty"], Descriptor(None, None, (), DACL_PRESENT)),
        (["acl:null"], Descriptor(None, None, None, DACL_PRESENT)),
    ],
)
def test_absent_parts(lines, expected):
    assert notation.from_lines(lines, SIDS) == expected


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("permit:Everyone:read", "write owner:ACCOUNT"),
        ("acl:", "acl:empty"),
        ("allow:Everyone", "write allow:ACCOUNT:RIGHTS"),
        ("allow:Everyone:read:files:more", "write allow:ACCOUNT:RIGHTS"),
        ("allow::read", "account is missing"),
        ("allow:Everyone:", "'' is no right"),
        ("allow:Everyone:0x100000000", "is no right"),
        ("allow:Everyone:read:down", "'down' is no flag"),
        ("flags:0x10", "is no flag"),
        (notation.entry_line(special_entry(0x9), NAMES), "special-0x9.*only allow and deny"),
        (notation.entry_line(special_entry(0xA), NAMES), "special-deny-0xa.*only allow and deny"),
    ],
)
def test_malformed_lines(line, complaint):
    with pytest.raises(ValueError, match=complaint):
        notation.accounts_in([line])


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        (["owner:mallory"], "no account mallory"),
        (["owner:Everyone"] * 2, "twice"),
        (["flags:protected"], "together with the entries"),
        (["acl:null", "allow:Everyone:read"], "one or the other"),
        (["allow:Everyone:read"] * 3277, "3277 entries"),
    ],
)
def test_lines_that_make_no_descriptor(lines, complaint):
    with pytest.raises(ValueError, match=complaint):
        notation.from_lines(lines, SIDS)


@pytest.mark.parametrize("line", ["", "# comment", "owner:Everyone"])
def test_only_an_entry_is_an_entry(line):
    with pytest.raises(ValueError, match="is no entry"):
        notation.entry_from(line, SIDS)


@given(st.lists(entries, max_size=8))
def test_added_entries_end_up_in_canonical_order_once_each(aces):
    dacl = ()
    for ace in aces * 2:
        dacl = notation.with_entry(dacl, ace)
    canonical = sorted(dict.fromkeys(aces), key=lambda ace: (ace.flags & INHERITED, ace.allows))
    assert list(dacl) == canonical


def test_a_deny_entry_that_came_too_late_moves_forward():
    allow, deny = Ace(ALLOW, 0, rights.ALL, EVERYONE), Ace(DENY, 0, rights.ALL, BOB)
    assert notation.with_entry((allow, deny), deny) == (deny, allow)
