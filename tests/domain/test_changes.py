"""Accounts change and controllers fail while the gateway runs."""

import time

from gateway.harness.nfs_session import User
from gateway.nfs.wire.numbers import Status
from tests.lab import directory
from tests.lab.domain import RID_RANGE
from tests.lab.domain_gateway import by_keytab
from tests.lab.nfs import Client, outcome
from tests.lab.site import eventually

RID = {"mapping": "rid", "range": RID_RANGE}


def as_user(domain, gateway, name):
    return Client(gateway.session(), User(domain.unix_id(name)))


def test_a_change_counts_at_once_after_a_flush_and_soon_without(
    domain, admin, folder, start_gateway
):
    domain.ldif(
        directory.new_user("leaver")
        + directory.new_group("inner", directory.GLOBAL, "leaver")
        + directory.new_group("outer", directory.DOMAIN_LOCAL, "inner")
    )
    admin.write(f"{folder}/plan", b"text", admin.acl(domain.sids["outer"]))
    slow, quick = (
        start_gateway(domain.files.export("abe"), cache={"max_age_seconds": seconds})
        for seconds in (3600, 2)
    )
    at_slow, at_quick = as_user(domain, slow, "leaver"), as_user(domain, quick, "leaver")
    assert at_slow.listing(folder) == at_quick.listing(folder) == ["plan"]
    handle = at_slow.handle(f"{folder}/plan")

    domain.ldif(directory.change("inner", "delete", "member", directory.dn("leaver")))
    time.sleep(2)
    assert (at_slow.listing(folder), at_quick.listing(folder)) == (["plan"], [])
    assert len(slow.json("flush")["gateways"]) == 1
    assert (at_slow.listing(folder), at_slow.contents(handle)) == ([], None)

    domain.ldif(directory.change("leaver", "replace", "userAccountControl", directory.DISABLED))
    slow.abegate("flush")
    assert at_slow.listing(folder) is None
    assert slow.abegate("audit").count("changed flush") == 2


def test_without_a_controller_nobody_gets_more_and_service_returns(
    domain, admin, folder, start_gateway
):
    admin.write(f"{folder}/open", b"text", admin.acl("everyone"))
    admin.write(f"{folder}/not-for-eng", b"text", admin.acl("-domainlocal everyone"))
    gateways = [
        start_gateway(export, cache={"max_age_seconds": 1}, **how)
        for export, how in (
            (domain.files.export("abe"), {}),
            (
                domain.files.export("abe", invalid_users=["@juniors"]),
                {"credentials": by_keytab(domain), "identity": RID},
            ),
        )
    ]
    users = [as_user(domain, gateway, name) for gateway in gateways for name in ("alice", "bob")]
    right = [["not-for-eng", "open"], ["open"], None, ["open"]]

    def listings():
        found = [outcome(user.listing, folder) for user in users]
        assert all(one in (wanted, Status.DELAY) for one, wanted in zip(found, right, strict=True))
        return found

    assert listings() == right
    handle = users[1].handle(f"{folder}/open")
    stateid = users[1].open(handle)
    domain.stop_dc()
    try:
        eventually(listings, [Status.DELAY] * 4)
        assert outcome(as_user(domain, gateways[0], "carol").listing, folder) is Status.DELAY
        assert users[1].read(handle, stateid) == b"text"
    finally:
        domain.start_dc()
    returned = time.monotonic()
    eventually(listings, right, seconds=120)  # winbind tries again at its own pace.
    print(f"service returned {time.monotonic() - returned:.1f} s after the controller")
    for gateway in gateways:
        assert "no controller of corp.example answers" in gateway.log
        assert "a controller of corp.example answers again" in gateway.log
