"""SIDs that a user gets by the way they sign in to the SMB server, which over NFS they never do."""

from contextlib import closing

from gateway.acl import descriptor, rights
from gateway.acl.descriptor import Ace
from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import status_of

NTLM = "S-1-5-64-10"
THIS_ORGANIZATION = "S-1-5-15"
LOCAL_ACCOUNT = "S-1-5-113"
OTHERS = [THIS_ORGANIZATION, LOCAL_ACCOUNT, "S-1-18-1", "S-1-5-21-0-0-0-497"]
# Another organization, an interactive session, and a local administrator.
NEVER_HELD = ["S-1-5-1000", "S-1-5-4", "S-1-5-114"]


def test_a_deny_entry_counts_and_an_allow_entry_does_not(admin, folder, alice):
    for sid in (NTLM, *OTHERS, *NEVER_HELD):
        admin.write(f"{folder}/not-{sid}", b"text", admin.acl(f"-{sid} everyone"))
        admin.write(f"{folder}/for-{sid}", b"text", admin.acl(sid))
    assert sorted(alice.listing(folder)) == sorted(f"not-{sid}" for sid in NEVER_HELD)
    for sid in (NTLM, *OTHERS):
        assert alice.contents(f"{folder}/not-{sid}") is None


def test_a_private_file_keeps_the_deny_entry(admin, new_folder, alice):
    folder = new_folder()
    acl = admin.acl("alice:m", flags=INHERITABLE)
    for_files = descriptor.OBJECT_INHERIT | descriptor.INHERIT_ONLY
    denial = Ace(descriptor.DENY, for_files, rights.READ_DATA, NTLM)
    admin.secure(folder, descriptor.Descriptor(acl.owner, acl.group, (denial, *acl.dacl)))
    alice.put(f"{folder}/f", b"text", mode=0o600)
    assert alice.contents(f"{folder}/f") is None


def test_user_lists_and_local_groups_count_them(start_samba, start_gateway):
    samba = start_samba(shares={"plain": WINDOWS_ACLS})
    guests = "S-1-5-32-546"
    samba.run("net", "groupmap", "add", f"sid={guests}", "unixgroup=dave", "type=builtin")
    samba.run("net", "groupmap", "addmem", guests, THIS_ORGANIZATION)
    with closing(Admin(samba)) as admin:
        admin.write("/plain/open", b"text", admin.acl("everyone:m"))
        admin.write("/plain/shut", b"text", admin.acl(f"-{guests} everyone"))
    alice = start_gateway(
        site.export(samba, "plain", "/read", read_list=[NTLM]),
        site.export(samba, "plain", "/invalid", invalid_users=[NTLM]),
        site.export(samba, "plain", "/valid", valid_users=[NTLM]),
    ).client("alice")
    assert alice.contents("/read/open") == b"text"
    assert status_of(alice.put, "/read/open", b"new") == Status.ACCESS
    for path in ("/read/shut", "/invalid/open", "/valid/open"):
        assert alice.contents(path) is None, path
