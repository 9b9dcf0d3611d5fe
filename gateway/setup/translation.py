"""A share's settings in the terms of an export."""

import re
from typing import Final, Literal

from gateway.acl.sid import is_sid
from gateway.common.errors import SetupError
from gateway.config.user_lists import parse_member, split_list
from gateway.setup.smb_conf import Section

# The modules that keep a Windows ACL for each file.
WINDOWS_ACL_MODULES: Final = ("acl_xattr", "acl_tdb")
_GROUP_MARK = re.compile(r"@|\+&|&\+|\+|&|")


def modules(share: Section) -> list[str]:
    """Return a share's VFS modules. Each may be written as a path, or with an instance's name."""
    return [
        word.partition(":")[0].rpartition("/")[2].removesuffix(".so")
        for word in share.words("vfs objects")
    ]


def acl_kind(share: Section) -> Literal["windows", "posix"]:
    return "windows" if set(modules(share)) & set(WINDOWS_ACL_MODULES) else "posix"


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
