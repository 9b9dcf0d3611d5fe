"""The evaluator by itself, one rule at a time. The random trees hold it against Samba."""

from dataclasses import replace

import pytest

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, DENY, Ace, Descriptor
from gateway.acl.sid import EVERYONE
from gateway.common import dos
from gateway.policy.engine.evaluator import Evaluator, ExportSettings
from gateway.policy.engine.share_access import ShareInfo, UserLists
from gateway.policy.model.rules import Hiding, Rule, Scope, Settings
from gateway.policy.model.values import ANONYMOUS, Decision, Removal, UserToken, file_security

ALICE, BOB, STAFF = (f"S-1-5-21-1-2-3-{rid}" for rid in (1001, 1002, 1100))
TOKEN = UserToken("alice", (ALICE,), frozenset({STAFF, EVERYONE}))
SHARE = ShareInfo(Descriptor(None, None, None), rights.ALL, True, (4, 22), UserLists())


def allowing(mask, *before):
    return Descriptor(BOB, STAFF, (*before, Ace(ALLOW, 0, mask, STAFF)))


def with_mode(mode, owner=BOB):
    """As Samba shows a mode, in which rwx is Full Control."""
    classes = {owner: mode >> 6, STAFF: mode >> 3 & 7, EVERYONE: mode & 7}
    masks = {who: rights.ALL if b == 7 else rights.of_mode_bits(b) for who, b in classes.items()}
    return Descriptor(owner, STAFF, tuple(Ace(ALLOW, 0, mask, who) for who, mask in masks.items()))


def decide(descriptor, attributes=0, rule=None, token=TOKEN, is_posix=False, **share):
    share = replace(SHARE, **share)
    scope = Scope(share.has_abe, (Rule("/a", rule),) if rule else ())
    evaluator = Evaluator(token, share, ExportSettings(is_posix, Rule("", Settings())), scope)
    return evaluator.evaluate(file_security(descriptor.pack(), attributes)).decision


@pytest.mark.parametrize(
    ("missing", "by_samba", "by_windows"),
    [
        (0, True, True),
        (rights.READ_DATA, False, False),
        (rights.READ_EA, False, False),
        (rights.READ_ATTRIBUTES, False, False),
        (rights.READ_CONTROL, False, False),
        (rights.SYNCHRONIZE, True, False),
    ],
)
def test_abe_lists_only_what_may_be_read(missing, by_samba, by_windows):
    descriptor = allowing(rights.ALL & ~missing)
    assert decide(descriptor).listed is by_samba
    assert decide(descriptor, samba_version=None).listed is by_windows


@pytest.mark.parametrize(
    ("has_abe", "rule", "is_listed"),
    [(False, None, True), (False, "on", False), (True, "off", True), (True, "share", False)],
)
def test_a_rule_outranks_the_share_on_abe_but_grants_nothing(has_abe, rule, is_listed):
    decision = decide(allowing(0), rule=Settings(abe=rule), has_abe=has_abe)
    assert (decision.listed, decision.readable, decision.visible) == (is_listed, False, False)


def test_a_deny_entry_counts_for_a_sid_that_the_user_only_might_have():
    descriptor = allowing(rights.ALL, Ace(DENY, 0, rights.READ_DATA, "S-1-5-64-10"))
    token = replace(TOKEN, deny_only_sids=frozenset({"S-1-5-64-10"}))
    assert decide(descriptor).readable
    assert not decide(descriptor, token=token).readable


@pytest.mark.parametrize(("excepted", "is_listed"), [(BOB, False), (STAFF, True)])
def test_hiding_keeps_a_file_out_of_listings_but_readable(excepted, is_listed):
    rule = Settings(hide=Hiding.of(["hidden"], [excepted]))
    decision = decide(allowing(rights.ALL), dos.HIDDEN, rule)
    assert (decision.listed, decision.readable) == (is_listed, True)
    assert decide(allowing(rights.ALL), dos.SYSTEM, rule).listed


def test_an_offline_file_that_may_not_be_recalled_is_listed_but_closed():
    decision = decide(allowing(rights.ALL), dos.OFFLINE, Settings(offline="deny"))
    assert decision.listed
    assert (decision.readable, decision.writable, decision.recallable) == (False, False, False)


@pytest.mark.parametrize(
    "refused",
    [
        {"token": ANONYMOUS},
        {"lists": UserLists(invalid=frozenset({STAFF}), valid=frozenset({ALICE}))},
        {"lists": UserLists(valid=frozenset({BOB}))},
        {"lists": UserLists(valid=frozenset())},
    ],
)
def test_whoever_may_not_connect_gets_nothing(refused):
    everything = Descriptor(ALICE, STAFF, None)
    assert decide(everything, has_abe=False, **refused) == Decision(recallable=True)


@pytest.mark.parametrize(
    ("lists", "is_writable"),
    [
        (UserLists(read=frozenset({STAFF})), False),
        (UserLists(read_only=True), False),
        (UserLists(read=frozenset({STAFF}), write=frozenset({ALICE}), read_only=True), True),
    ],
)
def test_the_write_list_outranks_the_read_list(lists, is_writable):
    decision = decide(allowing(rights.ALL), lists=lists)
    assert (decision.readable, decision.writable) == (True, is_writable)


def test_the_read_only_attribute_protects_a_file_but_not_a_directory():
    assert not decide(allowing(rights.ALL), dos.READ_ONLY).writable
    assert decide(allowing(rights.ALL), dos.READ_ONLY | dos.DIRECTORY).writable


def test_only_a_posix_directory_needs_traverse():
    assert decide(allowing(0), dos.DIRECTORY).passable
    assert decide(with_mode(0o750), dos.DIRECTORY, is_posix=True).passable
    assert not decide(with_mode(0o761), dos.DIRECTORY, is_posix=True).passable


@pytest.mark.parametrize(
    ("descriptor", "is_posix", "removal"),
    [
        (allowing(rights.ALL), False, Removal.ALL),
        (allowing(rights.MODIFY), False, Removal.BY_ENTRY),
        (with_mode(0o770), True, Removal.ALL),
        (with_mode(0o750), True, Removal.NONE),
        (with_mode(0o777), True, Removal.OWNED),
        (with_mode(0o777, owner=ALICE), True, Removal.ALL),
    ],
)
def test_which_entries_of_a_directory_may_be_removed(descriptor, is_posix, removal):
    assert decide(descriptor, dos.DIRECTORY, is_posix=is_posix).removal == removal
