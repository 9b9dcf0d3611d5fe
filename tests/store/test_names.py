from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.common.errors import FileError
from gateway.store.encoding import names

TRICKY = st.text(st.sampled_from('aux.CON1 :*\\"\x01\uf022\uf029\uf078é'), min_size=1, max_size=6)


@pytest.mark.parametrize(
    ("name", "on_smb"),
    [
        ("plain.txt", "plain.txt"),
        ('a"*:<>?\\|', "a\uf020\uf021\uf022\uf023\uf024\uf025\uf026\uf027"),
        ("x.", "x\uf029"),
        ("x. ", "x.\uf028"),
        ("aux.c", "au\uf078.c"),
        ("COM1", "COM\uf031"),
        ("auxiliary", "auxiliary"),
        ("a\uf029b", "a\uf029b"),
    ],
)
def test_the_mapping(name, on_smb):
    assert names.to_smb(name) == on_smb
    assert names.from_smb(on_smb) == name


@given(TRICKY)
def test_an_accepted_name_comes_back_and_holds_nothing_forbidden(name):
    try:
        names.check(name)
    except FileError:
        assert name in (".", "..") or any(character >= "\uf000" for character in name)
        return
    assert names.from_smb(names.to_smb(name)) == name
    assert not set(names.to_smb(name)) & set('"*:<>?\\|\x01')


@given(TRICKY)
def test_a_listed_name_leads_back_to_the_same_file(on_smb):
    name = names.from_smb(on_smb)
    assert name is None or names.to_smb(name) == on_smb


def test_odd_names_on_the_server_open_as_they_are_listed(admin, alice, folder):
    for name in ("a", "a:b", "caf\u00e9", "cafe\u0301", "\U0001f600", "q\uf025"):
        admin.on_disk(f"{folder}/{name}").write_text(name)
    read = {name: alice.contents(f"{folder}/{name}").decode() for name in alice.listing(folder)}
    assert len(set(read.values())) == 6
    assert read["q?"] == "q\uf025"


@given(TRICKY | st.text(st.characters()))
def test_the_quick_way_gives_what_the_long_one_does(name):
    quick = names.to_smb(name), names.from_smb(name)
    with mock.patch.object(names, "_is_plain", return_value=None):
        assert (names.to_smb(name), names.from_smb(name)) == quick
