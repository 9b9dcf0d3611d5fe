"""The export's `set_uncacheable` says who may set attributes 87 and 88 over NFS."""

import pytest

from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.nfs import status_of

DATA, DIRENTS = Attr.UNCACHEABLE_FILE_DATA, Attr.UNCACHEABLE_DIRENT_METADATA
# For the owner, and for another user with Modify.
OUTCOMES = {
    "writers": (Status.OK, Status.OK),
    "owner": (Status.OK, Status.PERM),
    "nobody": (Status.PERM, Status.PERM),
}


@pytest.mark.slow
def test_only_those_whom_the_export_names_set_them(samba, admin, new_folder, start_gateway):
    folders = {who: new_folder("plain", "staff:m", owner="alice") for who in OUTCOMES}
    gateway = start_gateway(
        *(site.export(samba, folders[who][1:], f"/{who}", set_uncacheable=who) for who in OUTCOMES)
    )
    alice, bob = gateway.client("alice"), gateway.client("bob")
    for who, outcomes in OUTCOMES.items():
        admin.write(f"{folders[who]}/f", b"", admin.acl("staff:m", owner="alice"))
        for path, attribute in ((f"/{who}", DIRENTS), (f"/{who}/f", DATA)):
            for value in (True, False):
                for user, expected in zip((bob, alice), reversed(outcomes), strict=True):
                    before = user.get(path, attribute)
                    assert status_of(user.set, path, {attribute: value}) == expected, (who, path)
                    assert user.get(path, attribute) == (value if expected == Status.OK else before)
        # Whoever creates a file owns it.
        how = opens.Guarded(bob.encode({DATA: True}))
        assert status_of(bob.create, f"/{who}/new", 0o644, how) == outcomes[0]
        assert admin.on_disk(f"{folders[who]}/new").exists() == (outcomes[0] == Status.OK)
