"""Exports that repeat a share's lists of users, against the share itself."""

import io
from contextlib import closing

import pytest
from smb.smb_structs import OperationFailure

from gateway.api import admin_pb2 as pb
from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.console import console_of
from tests.lab.nfs import outcome, status_of

pytestmark = pytest.mark.slow

# Each share's settings, and what alice, bob and carol may then do: write, read or nothing.
CASES = {
    "valid-user": ({"valid_users": "gateway, alice"}, "w--"),
    "valid-case": ({"valid_users": "gateway ALICE"}, "w--"),
    "valid-domain": ({"valid_users": "gateway LAB\\bob"}, "-w-"),
    "valid-sid": ({"valid_users": "gateway S-1-22-2-21001"}, "-ww"),
    "valid-group": ({"valid_users": "gateway @eng"}, "-ww"),
    "valid-plus": ({"valid_users": "gateway +staff"}, "ww-"),
    "valid-unmapped": ({"valid_users": "gateway @unmapped"}, "w-w"),
    "valid-own-group": ({"valid_users": "gateway @alice"}, "w--"),
    "valid-bare-group": ({"valid_users": "gateway staff carol"}, "--w"),
    "valid-unknown": ({"valid_users": "gateway nosuch @nosuch"}, "---"),
    "invalid-user": ({"invalid_users": "bob"}, "w-w"),
    "invalid-group": ({"invalid_users": "@staff"}, "--w"),
    "invalid-unmapped": ({"invalid_users": "@unmapped"}, "-w-"),
    "invalid-bare-group": ({"invalid_users": "staff"}, "www"),
    "invalid-unknown": ({"invalid_users": "nosuch @nosuch"}, "www"),
    "invalid-wins": ({"valid_users": "gateway @staff", "invalid_users": "bob"}, "w--"),
    "read-list": ({"read_list": "alice"}, "rww"),
    "read-unmapped": ({"read_list": "@unmapped"}, "rwr"),
    "read-only": ({"read_only": True, "write_list": "gateway"}, "rrr"),
    "write-list": ({"read_only": True, "write_list": "gateway @eng"}, "rww"),
    "write-wins": ({"read_only": False, "read_list": "@staff", "write_list": "bob"}, "rww"),
    "write-needs-valid": (
        {"read_only": True, "valid_users": "gateway @staff", "write_list": "gateway @eng"},
        "rw-",
    ),
    "share-acl": ({}, "r-w"),
    "share-acl-write-list": ({"read_only": True, "write_list": "gateway alice bob"}, "r-r"),
}
SHARE_ACL = "S-1-22-1-20002:DENIED/0/FULL,S-1-1-0:ALLOWED/0/READ," + ",".join(
    f"S-1-22-1-{site.UIDS[name]}:ALLOWED/0/FULL" for name in ("gateway", "carol")
)


@pytest.fixture(scope="module")
def server(scratch):
    shares = {
        name: WINDOWS_ACLS + "".join(f"{k.replace('_', ' ')} = {v}\n" for k, v in keys.items())
        for name, (keys, _) in CASES.items()
    }
    with site.new_samba(scratch(), shares).running() as samba, closing(Admin(samba)) as admin:
        for name in CASES:
            admin.make_directory(f"/{name}/d", admin.acl("everyone:f"))
            admin.write(f"/{name}/d/file", b"text", admin.acl("everyone:f"))
            if name.startswith("share-acl"):
                samba.run("sharesec", name, "--replace", SHARE_ACL)
        yield samba


@pytest.fixture(scope="module")
def gateway(server, scratch):
    exports = [site.export(server, name, **keys) for name, (keys, _) in CASES.items()]
    with closing(site.Gateway(scratch(), exports)) as gateway:
        yield gateway


@pytest.fixture(scope="module")
def abegate(gateway):
    with console_of(gateway) as console:
        yield console


def over_smb(server, name, share):
    with closing(site.smb_user(server, name)) as user:

        def can_store(path):
            try:
                return user.connection.storeFile(share, path, io.BytesIO(b"text")) == 4
            except OperationFailure:
                return False

        return (
            user.listing(f"/{share}/d") is not None,
            user.contents(f"/{share}/d/file") == b"text",
            can_store("/d/file"),
            can_store(f"/d/smb-{name}"),
        )


def over_nfs(gateway, name, share):
    user = gateway.client(name)
    return (
        isinstance(outcome(user.listing, f"/{share}/d"), list),
        outcome(user.contents, f"/{share}/d/file") == b"text",
        status_of(user.put, f"/{share}/d/file", b"text") is Status.OK,
        status_of(user.create, f"/{share}/d/nfs-{name}") is Status.OK,
    )


@pytest.mark.parametrize("share", CASES)
def test_nfs_and_explain_agree_with_samba(server, gateway, abegate, share):
    for name, level in zip(site.PEOPLE, CASES[share][1], strict=True):
        expected = (level != "-",) * 2 + (level == "w",) * 2
        assert over_smb(server, name, share) == expected, name
        assert over_nfs(gateway, name, share) == expected, name
        told = abegate.explain(f"/{share}/d/file", name)
        assert (
            tuple(f.granted for f in (told.listed, told.read, told.write, told.delete)) == expected
        )


@pytest.mark.parametrize("share", ["valid-user", "invalid-user", "share-acl"])
def test_a_handle_is_no_way_around_them(gateway, share):
    alice, bob = gateway.client("alice"), gateway.client("bob")
    assert bob.contents(alice.handle(f"/{share}/d/file")) is None
    assert bob.listing(alice.handle(f"/{share}/d")) is None
    assert bob.listing(f"/by-user/bob/{share}/d") is None


@pytest.mark.parametrize(
    ("share", "user", "asked", "option", "account"),
    [
        ("valid-user", "bob", "listed", "valid_users", ""),
        ("invalid-user", "bob", "read", "invalid_users", "LAB\\bob"),
        ("invalid-group", "alice", "read", "invalid_users", "LAB\\staff"),
        ("read-list", "alice", "write", "read_list", "LAB\\alice"),
        ("read-unmapped", "carol", "delete", "read_list", "Unix Group\\unmapped"),
        ("write-list", "alice", "write", "write_list", ""),
    ],
)
def test_explain_names_the_option(abegate, share, user, asked, option, account):
    finding = getattr(abegate.explain(f"/{share}/d/file", user), asked)
    assert (finding.granted, finding.cause) == (False, pb.CAUSE_EXPORT_OPTION)
    assert finding.account.name == account
    assert f"`{option}`" in finding.reason
    assert finding.reason in abegate(f"explain /{share}/d/file --as {user}")


@pytest.mark.parametrize(("user", "asked"), [("bob", "read"), ("alice", "write")])
def test_explain_names_the_shares_acl(abegate, user, asked):
    finding = getattr(abegate.explain("/share-acl/d/file", user), asked)
    assert (finding.granted, finding.cause) == (False, pb.CAUSE_SHARE_ACL)
    assert "the share's ACL" in finding.reason
    assert finding.account.name.endswith("\\bob") == (user == "bob")
