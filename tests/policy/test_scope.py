"""Which rules are in force in a directory, also while one of theirs is being renamed."""

import pytest

from gateway.policy.model.rules import Hiding, Rule, Scopes, Settings

OUTER = Rule("/x/a", Settings(abe="on", uncacheable_files=("*.DB",)), file_id=2)
INNER = Rule("/x/a/b", Settings(abe="off"), file_id=3)


def scope_at(rules, share_has_abe=False, **ids_by_name):
    return Scopes("/x", share_has_abe, tuple(rules)).at([("", 1), *ids_by_name.items()])


def test_the_innermost_rule_decides_each_setting_by_itself():
    rules = (INNER, OUTER)
    assert not scope_at(rules).has_abe
    assert scope_at(rules, a=2).has_abe
    assert scope_at(rules, a=2, other=4).abe_rule == OUTER
    inner = scope_at(rules, a=2, b=3, c=5)
    assert (inner.has_abe, inner.abe_rule) == (False, INNER)
    assert inner.is_uncacheable("Main.db")
    assert not inner.is_uncacheable("main.db.txt")


@pytest.mark.parametrize("where", [{"renamed": 2}, {"a": 9}], ids=["by FileId", "by path"])
def test_a_rule_in_doubt_counts_only_if_it_is_stricter(where):
    assert scope_at([OUTER], False, **where).has_abe
    lenient = Rule(OUTER.path, Settings(abe="off"), OUTER.file_id)
    assert not scope_at([lenient], True, a=2).has_abe
    assert scope_at([lenient], True, **where).has_abe


def test_a_rule_whose_directory_is_missing_is_never_certain():
    missing = Rule("/x/a", Settings(abe="off"), file_id=2, is_missing=True)
    assert scope_at([missing], True, a=2).has_abe


@pytest.mark.parametrize(("excepted", "vary"), [([], False), (["S-1-5-32-544"], True)])
def test_hiding_makes_listings_vary_only_if_somebody_is_excepted(excepted, vary):
    rule = Rule("/x", Settings(hide=Hiding.of(["hidden"], excepted)), file_id=1)
    assert scope_at([rule]).listings_vary is vary


def test_directories_under_the_same_rules_share_a_scope():
    """Decisions are cached by it."""
    scopes = Scopes("/x", False, (OUTER,))
    assert scopes.at([("", 1), ("a", 2)]) is scopes.at([("", 1), ("a", 2), ("c", 7)])
    assert scopes.at([("", 1), ("other", 8)]) is scopes.plain
