"""A share's settings in the terms of an export."""

import re
from typing import Any, Final, Literal

from gateway.acl.sid import is_sid
from gateway.common.errors import SetupError
from gateway.config.schema import MASKS
from gateway.config.user_lists import parse_member, split_list
from gateway.setup.hosts import host_keys
from gateway.setup.smb_conf import Section

# The modules that keep a Windows ACL for each file.
WINDOWS_ACL_MODULES: Final = ("acl_xattr", "acl_tdb")
NFS4_ACL_MODULES: Final = ("nfs4acl_xattr", "zfsacl", "ixnas", "gpfs", "aixacl2")
_USUAL_MASKS = dict(zip(MASKS, (0o744, 0, 0o755, 0), strict=True))
_GROUP_MARK = re.compile(r"@|\+&|&\+|\+|&|")


def modules(share: Section) -> list[str]:
    """Return a share's VFS modules. Each may be written as a path, or with an instance's name."""
    return [
        word.partition(":")[0].rpartition("/")[2].removesuffix(".so")
        for word in share.words("vfs objects")
    ]


def acl_kind(share: Section) -> Literal["windows", "posix"]:
    is_windows = set(modules(share)) & {*WINDOWS_ACL_MODULES, *NFS4_ACL_MODULES}
    return "windows" if is_windows else "posix"


def keys_of(server: Section, share: Section, acts_as_user: bool) -> dict[str, Any]:
    """Return the keys that say who a share runs its users as, and what it gives new files."""
    keys: dict[str, Any] = {"per_user": True} if share.is_per_user and acts_as_user else {}
    keys |= host_keys([server, share])
    for key in ("force_user", "force_group"):
        name = share[key.replace("_", " ")].strip('"')
        name = name if share.name.casefold() == "homes" else name.replace("%S", share.name)
        if name and "%" not in name:  # A variable stands for what the user has anyway.
            sign = "+" * name.startswith("+")
            separator = share["winbind separator"] or "\\"
            keys[key] = sign + name.removeprefix("+").replace(separator, "\\", 1)
    if share.is_on("guest only"):  # Samba obeys it without `guest ok` too.
        keys["guest_only"] = True
    has_guests = share.is_on("guest ok") or share.is_on("guest only")
    if has_guests and share["guest account"] != "nobody":
        keys["guest_account"] = share["guest account"]
    masks = {key: share[key.replace("_", " ")] for key in MASKS}
    masks = {key: mask for key, mask in masks.items() if int(mask, 8) != _USUAL_MASKS[key]}
    if not acts_as_user:
        return keys | (masks if acl_kind(share) == "posix" else {})
    if masks or has_guests or _decides_new_files(share):
        keys["new_files"] = "share"
    if share.is_on("hide unwriteable files") and not share.is_on("hide unreadable"):
        keys["share_abe"] = False
    return keys


def _decides_new_files(share: Section) -> bool:
    inherits = share.is_on("inherit permissions") or share["inherit owner"].lower() != "no"
    is_forced = share["force user"] or share["force group"]
    has_nfs4_acls = set(modules(share)) & set(NFS4_ACL_MODULES)
    is_by_acl = share.is_on("inherit acls") and acl_kind(share) == "posix"
    return bool(inherits or is_forced or has_nfs4_acls or is_by_acl)


def user_list(share: Section, key: str) -> list[str]:
    """Return a share's list of users for the export's `key`.

    It is carried over whole or not at all.
    """
    setting = key.replace("_", " ")
    try:
        words = split_list(share[setting])
        return [_member(word.replace("%S", share.name), share) for word in words]
    except ValueError as error:
        cause, _, remedy = str(error).rpartition("; ")
        raise SetupError(f"`{setting}` cannot be carried over: {cause}", remedy) from None


def _member(word: str, share: Section) -> str:
    name = _GROUP_MARK.sub("", word, count=1)
    mark = word.removesuffix(name)
    # The gateway would understand these, and so let in more people than Samba does.
    if name.startswith(("@", "+", "&")) or (mark and is_sid(name)):
        raise ValueError(f"to Samba {word!r} names nobody; remove or correct it")
    return parse_member(mark + name.replace(share["winbind separator"] or "\\", "\\", 1))
