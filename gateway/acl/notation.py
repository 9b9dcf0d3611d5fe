r"""The readable form of a descriptor. Whatever reads it raises ValueError with line and cause.

    owner:LAB\gateway
    group:LAB\staff
    flags:protected
    deny:LAB\bob:write
    allow:LAB\staff:modify:files,directories,inherited

In place of entries, `acl:empty` allows nothing and `acl:null` everything. An account may be a SID.
"""

from collections.abc import Callable, Iterable, Mapping

from gateway.acl import words
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, DENY, INHERITED, Ace, Descriptor
from gateway.acl.sid import EVERYONE, Sid, is_sid
from gateway.acl.size import packable
from gateway.acl.words import RIGHT_NAMES

__all__ = [
    "RIGHT_NAMES",
    "accounts_in",
    "entry_from",
    "entry_line",
    "from_lines",
    "to_lines",
    "with_entry",
]

_KINDS = {ALLOW: "allow", DENY: "deny"}
_TYPES = {kind: ace_type for ace_type, kind in _KINDS.items()}
_OTHER_KIND = "special"
_WITHOUT_ENTRIES: dict[str, tuple[Ace, ...] | None] = {"empty": (), "null": None}
_ENTRY_FORM = "allow:ACCOUNT:RIGHTS[:FLAGS], or the same with deny"


def entry_line(ace: Ace, names: Mapping[Sid, str]) -> str:
    effect = "-deny" if ace.denies else ""
    kind = _KINDS.get(ace.type, f"{_OTHER_KIND}{effect}-{ace.type:#x}")
    line = f"{kind}:{_account_text(ace.sid, names)}:{_rights_of(ace.type).spell(ace.mask)}"
    return f"{line}:{words.ENTRY_FLAGS.spell(ace.flags)}" if ace.flags else line


def to_lines(descriptor: Descriptor, names: Mapping[Sid, str]) -> list[str]:
    accounts = (("owner", descriptor.owner), ("group", descriptor.group))
    lines = [f"{key}:{_account_text(sid, names)}" for key, sid in accounts if sid]
    if descriptor.dacl is None and not descriptor.control & DACL_PRESENT:
        return lines
    if flags := descriptor.control & sum(words.ACL_FLAGS.words.values()):
        lines.append(f"flags:{words.ACL_FLAGS.spell(flags)}")
    if not descriptor.dacl:
        return [*lines, "acl:null" if descriptor.dacl is None else "acl:empty"]
    return lines + [entry_line(ace, names) for ace in descriptor.dacl]


def accounts_in(lines: Iterable[str]) -> set[str]:
    """The names that must be looked up. A SID stands for itself, and is not among them."""
    accounts = set()

    def note(account: str) -> Sid:
        accounts.add(account)
        return EVERYONE

    _Reader(note).read(lines)
    return accounts


def entry_from(line: str, sids: Mapping[str, Sid]) -> Ace:
    entries = _Reader(sids.get).read([line]).entries
    if not entries:
        raise ValueError(f'"{line}" is no entry; write {_ENTRY_FORM}')
    return entries[0]


def from_lines(lines: Iterable[str], sids: Mapping[str, Sid]) -> Descriptor:
    """Parse the readable form.

    Without entries or an `acl:` line, the result has no DACL and lacks DACL_PRESENT.
    """
    return _Reader(sids.get).read(lines).descriptor()


def with_entry(dacl: tuple[Ace, ...], ace: Ace) -> tuple[Ace, ...]:
    """Return the DACL with an entry added.

    The others keep their order, which decides their meaning.
    """
    place = next((i for i, other in enumerate(dacl) if _rank(other) > _rank(ace)), len(dacl))
    if ace in dacl[:place]:
        return dacl
    return packable((*dacl[:place], ace, *(other for other in dacl[place:] if other != ace)))


def _rank(ace: Ace) -> tuple[bool, bool]:
    """Return an entry's canonical place: explicit before inherited, deny first (MS-DTYP 2.4.5)."""
    return bool(ace.flags & INHERITED), not ace.denies


def _rights_of(ace_type: int) -> words.Vocabulary:
    return words.DENIED_RIGHTS if ace_type == DENY else words.ALLOWED_RIGHTS


def _account_text(sid: Sid, names: Mapping[Sid, str]) -> str:
    """Return an account's name, or its SID if the name would be read back as another's."""
    name = names.get(sid, "")
    readable = name and name == name.strip() and name.isprintable() and ":" not in name
    return name if readable and not is_sid(name) else sid


class _Reader:
    """Collects a descriptor from the lines of the readable form."""

    def __init__(self, look_up: Callable[[str], Sid | None]) -> None:
        self._look_up = look_up
        self._seen: set[str] = set()
        self._accounts: dict[str, Sid] = {}
        self._flags = 0
        self._in_place_of_entries: tuple[Ace, ...] | None = None
        self.entries: list[Ace] = []

    def read(self, lines: Iterable[str]) -> "_Reader":
        for line in map(str.strip, lines):
            if line and not line.startswith("#"):
                key, *fields = map(str.strip, line.split(":"))
                try:
                    self._read_line(key.lower(), fields)
                except ValueError as error:
                    raise ValueError(f'in "{line}": {error}') from None
        return self

    def descriptor(self) -> Descriptor:
        owner, group = self._accounts.get("owner"), self._accounts.get("group")
        if self.entries and "acl" in self._seen:
            raise ValueError("an acl: line stands in place of entries; give one or the other")
        if self.entries or "acl" in self._seen:
            dacl = packable(tuple(self.entries)) or self._in_place_of_entries
            return Descriptor(owner, group, dacl, DACL_PRESENT | self._flags)
        if "flags" in self._seen:
            raise ValueError("flags are set together with the entries; give those too")
        return Descriptor(owner, group, None, 0)

    def _read_line(self, key: str, fields: list[str]) -> None:
        match key, fields:
            case (("allow" | "deny"), [account, rights, *flags]) if len(flags) < 2:
                mask = _rights_of(_TYPES[key]).read(rights)
                bits = words.ENTRY_FLAGS.read(flags[0]) if flags else 0
                self.entries.append(Ace(_TYPES[key], bits, mask, self._sid(account)))
            case (("allow" | "deny"), _):
                raise ValueError(f"write {_ENTRY_FORM}")
            case _ if key in self._seen:
                raise ValueError(f"{key} is given twice")
            case (("owner" | "group"), [account]):
                self._accounts[key] = self._sid(account)
            case "flags", [flags]:
                self._flags = words.ACL_FLAGS.read(flags)
            case "acl", [word] if word.lower() in _WITHOUT_ENTRIES:
                self._in_place_of_entries = _WITHOUT_ENTRIES[word.lower()]
            case _ if key.startswith(_OTHER_KIND):
                raise ValueError("only allow and deny entries can be set")
            case _:
                raise ValueError(
                    "write owner:ACCOUNT, group:ACCOUNT, flags:FLAGS, acl:empty, acl:null, "
                    + _ENTRY_FORM
                )
        self._seen.add(key)

    def _sid(self, account: str) -> Sid:
        if not account:
            raise ValueError("the account is missing")
        if sid := Sid(account) if is_sid(account) else self._look_up(account):
            return sid
        raise ValueError(f"there is no account {account}")
