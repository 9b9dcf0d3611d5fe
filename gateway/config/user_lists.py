"""Lists of users and groups, in the syntax of Samba's `valid users`."""

import re

_WORD = re.compile(r'(?:"[^"]*"|[^\s,;"])+')


def split_list(text: str) -> list[str]:
    """Split a list as Samba does: at commas and spaces, outside quotes."""
    if text.count('"') % 2:
        raise ValueError(f"{text!r} has a quote that is not closed; close it")
    return [word.replace('"', "") for word in _WORD.findall(text)]


def parse_member(text: str) -> str:
    """A user's name, a SID, or a group's name after @. Raises ValueError with the remedy."""
    text = text.replace('"', "").strip()
    name = text.lstrip("@+&")
    prefix = text.removesuffix(name)
    if not name or not name.isprintable():
        raise ValueError(f"{text!r} names nobody; write it like alice or @staff")
    if prefix == "&":
        raise ValueError(f"netgroups such as {text!r} are not supported; use a Unix group")
    if "%" in name:
        raise ValueError(f"{text!r} has a Samba variable; write out what it stands for")
    return f"@{name}" if prefix else name
