"""Shares of randomly combined settings: NFS gives what SMB gives, and preparing changes nothing.

TREES=20 draws more of them.
"""

import os
import random
import re

import pytest

from tests.lab import everyday_work, samba_machine

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.standalone]

SERVER = "allow insecure wide links = yes\nmap to guest = bad user\n"
# The trees have no ACL to inherit. There the gateway keeps Everyone out, unless a mask is set.
OPEN = "directory mask = 0777"
CHOICES = {
    "place": ["", "", "", "", "path = ROOT/by-name/%U/SHARE", "path = %H/SHARE"],
    "lists": [
        "", "", "valid users = @staff", "invalid users = bob", "read list = @eng",
        "read only = yes\nwrite list = alice @unmapped", "valid users = %U",
    ],
    "forcing": [
        "", "", "force group = staff", "force group = +eng", "force user = dave",
        "force user = dave\nforce group = unmapped", "guest ok = yes\nguest only = yes",
    ],
    "masks": [
        "", "create mask = 0660\ndirectory mask = 0770",
        "create mask = 0600\ndirectory mask = 0700",
        "force create mode = 0664\nforce directory mode = 2775",
        "create mask = 0777\ndirectory mask = 0777\nforce create mode = 0777",
    ],
    "inheritance": [
        "", "", "inherit permissions = yes", "inherit acls = yes", "inherit owner = yes",
    ],
    "links": ["", "follow symlinks = no", "wide links = yes"],
    "names": [
        "", "veto files = /.DS_Store/", "hide files = /desktop.ini/", "hide unreadable = yes",
        "veto files = /.DS_Store/\ndelete veto files = yes", "hide unwriteable files = yes",
    ],
    "modules": [
        "", "", "vfs objects = catia fruit streams_xattr", "vfs objects = acl_xattr",
        "vfs objects = recycle\nrecycle:repository = .bin/%U",
        "vfs objects = full_audit worm\nfull_audit:syslog = no\nfull_audit:success = unlinkat",
        f"vfs objects = acl_xattr\nacl_xattr:ignore system acls = yes\n{OPEN}",
        "vfs objects = nfs4acl_xattr\nnfs4acl_xattr:validate_mode = no",
    ],
}  # fmt: skip


def draw(seed):
    """One share for each choice of the longest list, so that every choice is in one of them."""
    rng, count = random.Random(seed), max(map(len, CHOICES.values()))
    columns = [rng.sample((lines * count)[:count], count) for lines in CHOICES.values()]
    drawn = ("\n".join(filter(None, row)) for row in zip(*columns, strict=True))
    return {f"s{n}": _usable(lines).replace("SHARE", f"s{n}") for n, lines in enumerate(drawn)}


def _usable(lines):
    """Leave out what docs/shares.md says a folder of one user's does not give."""
    return (
        re.sub(r"(inherit owner|hide un\w+( files)?) = yes", "", lines)
        if "path =" in lines
        else lines
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("TREES", 1))))
@pytest.mark.once
def test_nfs_gives_what_smb_gives_and_smb_what_it_gave(scratch, seed):
    shares = draw(seed)
    with samba_machine.started(scratch(), shares, SERVER) as machine:
        by_share = everyday_work.compare(machine, shares, seed)
    kinds = {(step[2], found is None) for one in by_share.values() for step, found in one.items()}
    assert len(kinds) == 14, "each of the seven steps should be both allowed and refused"
