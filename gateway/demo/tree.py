"""What the demo's share holds."""

from collections.abc import Mapping

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, DENY, Ace, Descriptor
from gateway.acl.sid import Sid
from gateway.harness.samba import SERVICE_ACCOUNT, Group
from gateway.harness.smb_admin import SmbAdmin

SHARE = "projects"
USERS = {"alice": 20001, "bob": 20002}
GROUPS = {
    "staff": Group(21000, ("alice", "bob")),
    "hr": Group(21001, ("alice",)),
    "engineering": Group(21002, ("bob",)),
}

# Who may read each entry; a minus denies. A slash ends a directory.
READERS = {
    "": "staff",
    # The example in draft-ietf-nfsv4-uncacheable-directories.
    "draft/": "staff",
    "draft/a": "alice",
    "draft/b": "alice bob",
    "draft/c": "bob",
    "handbook.md": "staff",
    "party-for-bob.txt": "-bob staff",
    "hr/": "hr",
    "hr/salaries.csv": "hr",
    "hr/review-bob.txt": "hr bob",
    "engineering/": "staff",
    "engineering/roadmap.md": "staff",
    "engineering/deploy.key": "engineering",
}


def build(admin: SmbAdmin, sids: Mapping[str, Sid]) -> None:
    for name, readers in READERS.items():
        is_directory = not name or name.endswith("/")
        mask = rights.READ | (rights.TRAVERSE if is_directory else 0)
        dacl = [
            Ace(DENY if who.startswith("-") else ALLOW, 0, mask, sids[who.removeprefix("-")])
            for who in readers.split()
        ]
        dacl.append(Ace(ALLOW, 0, rights.ALL, sids[SERVICE_ACCOUNT]))
        descriptor = Descriptor(sids[SERVICE_ACCOUNT], sids["staff"], tuple(dacl))
        path = f"/{SHARE}/{name}"
        if not name:
            admin.secure(path, descriptor)
        elif is_directory:
            admin.make_directory(path, descriptor)
        else:
            admin.write(path, f"This is {name}.\n".encode(), descriptor)
