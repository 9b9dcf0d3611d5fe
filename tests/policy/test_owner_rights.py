"""Whether OWNER RIGHTS counts for adding to a folder depends on the version of Samba."""

from contextlib import closing

import pytest

from gateway.acl import descriptor, rights, sid
from gateway.acl.descriptor import Ace, Descriptor
from gateway.common import dos
from gateway.policy.engine.evaluator import Evaluator, ExportSettings
from gateway.policy.engine.share_access import ShareInfo, UserLists
from gateway.policy.model.rules import Rule, Scope, Settings
from gateway.policy.model.values import UserToken, file_security
from gateway.smb.wire import info
from tests.lab import twin
from tests.lab.admin import INHERITABLE
from tests.lab.console import console_of
from tests.lab.twin import Answer

_ADDS = rights.WRITE_DATA | rights.APPEND_DATA


def folder_of(owner, is_allowed):
    """OWNER RIGHTS says the opposite of the other entries."""
    kind = descriptor.ALLOW if is_allowed else descriptor.DENY
    others = rights.ALL & ~_ADDS if is_allowed else rights.ALL
    entries = (
        Ace(kind, 0, _ADDS, sid.OWNER_RIGHTS),
        Ace(descriptor.ALLOW, 0, others, sid.EVERYONE),
        Ace(descriptor.ALLOW, INHERITABLE | descriptor.INHERIT_ONLY, rights.ALL, sid.EVERYONE),
    )
    return Descriptor(owner, sid.member(sid.UNIX_GROUPS, 0), entries)


@pytest.mark.newer_samba
@pytest.mark.parametrize("is_allowed", [True, False])
def test_the_owner_adds_to_a_folder_as_over_smb(
    samba, admin, gateway, alice, new_folder, is_allowed
):
    release = samba.run("smbd", "--version").split()[1].split(".")
    counts = tuple(map(int, release[:2])) >= (4, 21)
    expected = Answer.DONE if counts == is_allowed else Answer.REFUSED
    root = new_folder("plain", "everyone:f")
    admin.make_directory(f"{root}/d", folder_of(admin.sids["alice"], is_allowed))
    for name in ("nfs", "smb"):
        admin.write(f"{root}/{name}", b"text", admin.acl("everyone:f"))
    with closing(twin.SmbAccount(samba, "alice", admin.sids)) as account:
        ways = {"smb": twin.OverSmb(account, root), "nfs": twin.ThroughNfs(alice, root)}
        for name, way in ways.items():
            assert way.attempt("put", f"/d/{name}-file", b"text") == expected, name
            assert way.attempt("mkdir", f"/d/{name}-folder") == expected, name
            assert way.attempt("rename", f"/{name}", f"/d/{name}") == expected, name
    with console_of(gateway) as console:
        explained = console.explain(f"{root}/d", "alice").write
    assert explained.granted == (expected == Answer.DONE)
    assert ("before 4.21" in explained.reason) != counts


@pytest.mark.parametrize(
    ("extended", "allowed", "denied"),
    [
        (b"aBmS\0\x08\x14\x04", False, True),
        (b"aBmS\0\0\x15\x04", True, False),
        (b"aBmS\0\0\0\x05", True, False),
        (bytes(48), True, False),  # Not Samba.
        (b"aBmS\0\0\0\0", False, False),
        (b"aBmS", False, False),
    ],
)
def test_a_samba_of_unknown_version_gives_what_both_rules_give(extended, allowed, denied):
    owner = sid.member(sid.UNIX_USERS, 1)
    version = info.samba_version(memoryview(bytes(16) + extended))
    share = ShareInfo(Descriptor(None, None, None), rights.ALL, False, version, UserLists())
    settings = ExportSettings(False, Rule("", Settings()))
    evaluator = Evaluator(
        UserToken("alice", (owner,), sid.SIGNED_IN), share, settings, Scope(False)
    )
    securities = (file_security(folder_of(owner, it).pack(), dos.DIRECTORY) for it in (True, False))
    assert [evaluator.evaluate(one).decision.holds(_ADDS) for one in securities] == [
        allowed,
        denied,
    ]
