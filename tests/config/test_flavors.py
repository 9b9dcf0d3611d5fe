"""`sec=` in a client's options."""

import pytest

from gateway.config.clients import Flavor, any_may_write, parse_rule


def test_options_after_sec_hold_for_its_flavors_and_those_before_for_all():
    rule = parse_rule("*(no_root_squash,sec=krb5p:krb5i,sec=sys,root_squash,insecure,sec=krb5i,rw)")
    assert [(o.flavor, o.writable, o.root_squash, o.secure) for o in rule.options.each] == [
        ("krb5p", False, False, False),
        ("krb5i", True, False, False),
        ("sys", False, True, False),
    ]
    assert rule.options.under(Flavor.KRB5) is None
    assert any_may_write([rule])
    assert not parse_rule("*(sec=krb5,rw,sec=sys)").options.under(Flavor.SYS).writable
    assert parse_rule("*(rw)").options.flavors == ["sys"]


@pytest.mark.parametrize("option", ["sec", "sec=", "sec=none", "sec=krb5:", "sec=KRB5"])
def test_an_unknown_flavor_is_named_with_the_known_ones(option):
    with pytest.raises(ValueError, match=r"has no flavor .*; use sys, krb5, krb5i, krb5p"):
        parse_rule(f"*({option})")


def test_root_is_an_administrator_only_where_that_is_said():
    rule = parse_rule("h(sec=sys,root_is_admin,sec=krb5p,root_is_admin=host/h@R,sec=krb5)")
    found = [(one.root_is_admin, one.admin_principal) for one in rule.options.each]
    assert found == [(True, ""), (False, "host/h@R"), (False, "")]
    with pytest.raises(ValueError, match="'root_is_admin=yes' names no principal; write it like"):
        parse_rule("h(root_is_admin=yes)")
