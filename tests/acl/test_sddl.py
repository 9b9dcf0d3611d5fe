import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.acl import rights, sid
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, DACL_PROTECTED, Ace, Descriptor
from gateway.acl.sddl import from_sddl, to_sddl
from tests.lab.descriptors import DOMAIN, descriptors, special_entry


@given(descriptors)
def test_round_trip(descriptor):
    assert from_sddl(to_sddl(descriptor), DOMAIN) == descriptor


@given(descriptors, st.integers(0, 200), st.integers(0, 3), st.text("();:-0x9ADS é", max_size=3))
def test_damaged_text_is_refused_or_can_be_packed(descriptor, place, cut, added):
    text = to_sddl(descriptor)
    with contextlib.suppress(ValueError):
        from_sddl(text[:place] + added + text[place + cut :], DOMAIN).pack()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", Descriptor(None, None, None, 0)),
        ("O:BAG:DU", Descriptor(sid.ADMINISTRATORS, f"{DOMAIN}-513", None, 0)),
        ("D:", Descriptor(None, None, ())),
        ("D:NO_ACCESS_CONTROL", Descriptor(None, None, None, DACL_PRESENT)),
        ("G:S-1-0x00000000000A-1D:", Descriptor(None, "S-1-10-1", ())),
        (
            " d:p (a; cioi; fa;;; wd)\n o:sy",
            Descriptor(
                sid.SYSTEM,
                None,
                (Ace(ALLOW, 3, rights.ALL, sid.EVERYONE),),
                DACL_PRESENT | DACL_PROTECTED,
            ),
        ),
    ],
)
def test_parts(text, expected):
    assert from_sddl(text, DOMAIN) == expected


@pytest.mark.parametrize(
    ("text", "mask"),
    [("", 0), ("0", 0), ("0x1F", 31), ("017", 15), ("17", 17), ("FRFXSD", 0x1300A9)],
)
def test_masks(text, mask):
    assert from_sddl(f"D:(A;;{text};;;WD)", DOMAIN).dacl[0].mask == mask


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("O:BAS:(AU;FA;GR;;;WD)", "character 5 .* SACL"),
        ("O:BAO:SY", "character 5 .* twice"),
        ("D:D:", "character 3 .* twice"),
        ("O:alice", "character 3 .* expected a SID"),
        ("O:S-1-5-4294967296", "character 3 .* malformed"),
        ("D:(A;XX;FA;;;WD)", "character 6 .* flags"),
        ("D:(A;;FAZZ;;;WD)", "character 9 .* rights"),
        ("D:(A;;0x100000000;;;WD)", "character 7 .* 32 bits"),
        ("D:(A;;FA;bf967aba-0de6-11d0-a285-00aa003049e2;;WD)", "object types"),
        ("D:(A;;FA;;;WD", "closing bracket, but found the end"),
        ("D:NO_ACCESS_CONTROL(A;;FA;;;WD)", "cannot have entries"),
        ('D:(XA;;FA;;;WD;(@User.Title=="PM"))', "type XA cannot be set"),
    ],
)
def test_refusals_name_place_and_cause(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        from_sddl(text, DOMAIN)


def test_the_largest_acl():
    entry = "(A;;FA;;;WD)"
    from_sddl("D:" + entry * 3276, DOMAIN).pack()
    with pytest.raises(ValueError, match="3277 entries"):
        from_sddl("D:" + entry * 3277, DOMAIN)


@pytest.mark.parametrize(("ace_type", "shown"), [(0x9, "XA"), (0xA, "XD"), (0x40, "0x40")])
def test_other_entries_are_shown_and_not_taken_back(ace_type, shown):
    entry = special_entry(ace_type)
    text = to_sddl(Descriptor(None, None, (entry,)))
    assert text == f"D:({shown};;0x120089;;;WD;#{entry.original.hex()})"
    with pytest.raises(ValueError, match="cannot be set"):
        from_sddl(text, DOMAIN)
