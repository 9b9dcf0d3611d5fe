"""Seeded trees with random permissions."""

import os
import random
import subprocess
from dataclasses import dataclass, field

from smb.smb_structs import OperationFailure

from gateway.acl import descriptor, rights, sid
from gateway.acl.descriptor import Ace, Descriptor
from gateway.nfs.errors import NfsError
from tests.lab import site

SIZE = 80
_USUAL_MASKS = (rights.READ, rights.READ | rights.RUN, rights.MODIFY, rights.ALL, rights.WRITE)
_BITS = [1 << bit for bit in range(32) if rights.ALL >> bit & 1]


@dataclass(frozen=True)
class Accounts:
    """Whom permissions name. The numbers are those on the server's disk."""

    uids: dict
    groups: tuple  # Names in `admin.sids`, for Windows ACLs.
    gids: tuple
    unix_sids: bool = True  # Whether Windows ACLs also name the numbers, as S-1-22 SIDs.


_UIDS = {name: site.UIDS[name] for name in site.PEOPLE}
STANDALONE = Accounts(
    _UIDS, ("staff", "eng"), (*_UIDS.values(), *(group.gid for group in site.GROUPS.values()))
)


@dataclass
class Tree:
    root: str
    directories: list = field(default_factory=list)
    files: list = field(default_factory=list)


def build(admin, root, seed, accounts=STANDALONE):
    rng, tree = random.Random(f"{root.split('/')[1]} {seed}"), Tree(root, [root])
    for number in range(SIZE):
        path = f"{rng.choice(tree.directories)}/n{number}"
        is_directory = rng.random() < 0.3
        (tree.directories if is_directory else tree.files).append(path)
        if root.startswith("/posix"):
            _make_posix(admin.on_disk(path), is_directory, accounts, rng)
        elif is_directory:
            admin.make_directory(path, _descriptor(admin.sids, accounts, rng))
        else:
            admin.write(path, path.encode(), _descriptor(admin.sids, accounts, rng))
    return tree


def roughen(admin, tree, seed, accounts=STANDALONE):
    """Add on the server's disk what no descriptor shows: other modes, sticky bits and symlinks."""
    rng = random.Random(f"rough {seed}")
    paths = [*tree.directories[1:], *tree.files]
    for path in rng.sample(paths, len(paths) // 4):
        found = admin.on_disk(path)
        os.chown(found, rng.choice([0, *accounts.uids.values()]), rng.choice(accounts.gids))
        found.chmod(
            rng.choice([0o770, 0o750, 0o700, 0o755, 0o1777]) & (0o1777 if found.is_dir() else 0o666)
        )
    # NFS cannot show a loop, so no link leads to a folder that has links.
    leaves = [
        d for d in tree.directories if not any(o.startswith(f"{d}/") for o in tree.directories)
    ]
    holders = [directory for directory in tree.directories if directory not in leaves]
    for number, target in enumerate(rng.sample(tree.files, 8) + rng.sample(leaves, 3)):
        link = f"{rng.choice(holders)}/link{number}"
        relative = os.path.relpath(admin.on_disk(target), admin.on_disk(link).parent)
        admin.on_disk(link).symlink_to(relative)
        (tree.directories if target in leaves else tree.files).append(link)


def compare(tree, nfs, smb):
    """`nfs` and `smb` hold the same users by name."""
    answers = set()
    for name, client in nfs.items():
        for question, paths in (("listing", tree.directories), ("contents", tree.files)):
            by_samba = {path: _ask(smb[name], question, path) for path in paths}
            found = {path: _ask(client, question, path) for path in paths}
            wrong = {p: (found[p], by_samba[p]) for p in paths if found[p] != by_samba[p]}
            assert not wrong, f"what {name} gets over NFS and over SMB: {wrong}"
            answers |= {(question, answer is None) for answer in by_samba.values()}
    assert len(answers) == 4, "the tree should both allow and refuse both things"


def _ask(user, question, path):
    """A symlink that the user cannot follow may be called missing or refused."""
    try:
        return getattr(user, question)(path)
    except (OperationFailure, NfsError):
        if "/link" not in path:
            raise
        return None


def _descriptor(sids, accounts, rng):
    users = [sids[name] for name in accounts.uids]
    groups = [sids[name] for name in accounts.groups]
    others = [*sid.SIGNED_IN, sid.OWNER_RIGHTS, sid.CREATOR_OWNER, sid.ADMINISTRATORS]
    unix_users = []
    if accounts.unix_sids:
        groups += [sid.member(sid.UNIX_GROUPS, gid) for gid in accounts.gids]
        unix_users = [sid.member(sid.UNIX_USERS, min(accounts.uids.values()))]
    trustees = [*users, *users, *groups, *sorted(others), *unix_users]
    entries = []
    for _ in range(rng.randrange(7)):
        mask = rng.choice(_USUAL_MASKS)
        if rng.random() < 0.3:
            mask = rng.choice(
                [mask & ~rng.choice(_BITS), rng.choice(_BITS), sum(rng.sample(_BITS, 7))]
            )
        flags = rng.choice(
            [0, 0, 0, 0x3, 0x3 | descriptor.INHERIT_ONLY, 0x1 | descriptor.INHERIT_ONLY]
        )
        kind = descriptor.DENY if rng.random() < 0.25 else descriptor.ALLOW
        entries.append(Ace(kind, flags, mask, rng.choice(trustees)))
    owner = rng.choice([*users, sids["gateway"]])
    return Descriptor(owner, rng.choice(groups), tuple(entries))


def _make_posix(path, is_directory, accounts, rng):
    if is_directory:
        path.mkdir()
    else:
        path.write_text(path.name)
    uids, gids = accounts.uids.values(), accounts.gids
    owner = rng.choice([0, *uids])
    os.chown(path, owner, rng.choice(gids))
    # Wholly random modes would shut nearly every way to the deeper entries.
    path.chmod(rng.randrange(0o1000) | (0o111 if is_directory and rng.random() < 0.6 else 0))
    if rng.random() < 0.3:
        named = [f"u:{uid}" for uid in uids if uid != owner] + [f"g:{gid}" for gid in gids]
        entries = [f"{who}:{rng.randrange(8)}" for who in rng.sample(named, 2)]
        entries += [f"m::{rng.randrange(8)}"] * (rng.random() < 0.5)
        entries += [f"d:{rng.choice(named)}:{rng.randrange(8)}"] * is_directory
        subprocess.run(["setfacl", "-m", ",".join(entries), path], check=True)
    # Never an ACL with an empty mask, which Linux ignores: see docs/guarantees.md.
    if "system.posix_acl_access" in os.listxattr(path) and not path.stat().st_mode & 0o070:
        path.chmod(path.stat().st_mode | 0o020)
