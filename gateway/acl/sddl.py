"""Security descriptors as SDDL (MS-DTYP 2.5.1), without their SACL."""

import re
from collections.abc import Mapping

from gateway.acl import sddl_aliases as aliases
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, DENY, Ace, Descriptor
from gateway.acl.sid import Sid, is_sid, member
from gateway.acl.size import packable

_NULL_DACL = "NO_ACCESS_CONTROL"
_SID_ALIASES = {sid: alias for alias, sid in aliases.SIDS.items()}
_SETTABLE_TYPES = {"A": ALLOW, "D": DENY}
# A hexadecimal authority has exactly 12 digits, which keeps it apart from a D: that follows.
_SID = r"S-1-(0X[0-9A-F]{12}|[0-9]{1,15})((?:-[0-9]{1,10})*)"
_NUMBERS = {r"0X[0-9A-F]+": 16, r"0[0-7]*(?![0-9])": 8, r"[1-9][0-9]{0,19}": 10}


def to_sddl(descriptor: Descriptor) -> str:
    accounts = (("O", descriptor.owner), ("G", descriptor.group))
    text = "".join(f"{part}:{_sid_text(sid)}" for part, sid in accounts if sid)
    if descriptor.dacl is None and not descriptor.control & DACL_PRESENT:
        return text
    entries = _NULL_DACL if descriptor.dacl is None else "".join(map(_entry_text, descriptor.dacl))
    return f"{text}D:{_flags_text(descriptor.control, aliases.ACL_FLAGS)}{entries}"


def from_sddl(text: str, domain: Sid) -> Descriptor:
    """Parse SDDL. Raises ValueError with the position and the cause.

    `domain` resolves aliases such as DU. Without `D:` the result has no DACL and lacks
    DACL_PRESENT, which tells it from a NULL DACL.
    """
    return _Parser(text, domain).descriptor()


def _entry_text(ace: Ace) -> str:
    kind = aliases.ENTRY_TYPES.get(ace.type, f"{ace.type:#x}")
    flags = _flags_text(ace.flags, aliases.ENTRY_FLAGS)
    whole = f";#{ace.pack().hex()}" if ace.original else ""
    # Masks are numbers because Samba 4.17 takes FA for 0x1ff, which is less than full control.
    return f"({kind};{flags};{ace.mask:#x};;;{_sid_text(ace.sid)}{whole})"


def _flags_text(bits: int, table: Mapping[str, int]) -> str:
    return "".join(alias for alias, bit in table.items() if bits & bit)


def _sid_text(sid: Sid) -> str:
    return _SID_ALIASES.get(sid, sid)


class _Parser:
    """An SDDL parser that ignores case, and white space between tokens."""

    def __init__(self, text: str, domain: Sid) -> None:
        self._text = text
        self._domain = domain
        self._token_start = self._position = 0

    def descriptor(self) -> Descriptor:
        accounts: dict[str, Sid] = {}
        dacl, control = None, 0
        while not self._take(r"\Z"):
            part = self._expect("[OGDS]:", "O:, G:, D: or an entry in brackets")[0].upper()
            if part == "S:":
                raise self._error("a SACL cannot be set; leave out S: and its entries")
            if part in accounts or (part == "D:" and control):
                raise self._error(f"{part} is given twice")
            if part == "D:":
                dacl, control = self._dacl()
            else:
                accounts[part] = self._sid()
        return Descriptor(accounts.get("O:"), accounts.get("G:"), dacl, control)

    def _dacl(self) -> tuple[tuple[Ace, ...] | None, int]:
        control = DACL_PRESENT | self._bits(aliases.ACL_FLAGS)
        if self._take(_NULL_DACL):
            control |= self._bits(aliases.ACL_FLAGS)
            if self._take(r"\("):
                raise self._error(f"{_NULL_DACL} cannot have entries")
            return None, control
        entries = []
        while self._take(r"\("):
            entries.append(self._entry())
        return packable(tuple(entries)), control

    def _entry(self) -> Ace:
        kind = self._expect(r"\w+", "an entry's type, A or D")[0].upper()
        if kind not in _SETTABLE_TYPES:
            raise self._error(f"an entry of type {kind[:8]} cannot be set, only A and D")
        self._expect(";", "a semicolon")
        flags = self._bits(aliases.ENTRY_FLAGS)
        self._expect(";", "flags such as OICI, or a semicolon")
        mask = self._mask()
        self._expect(";", "rights such as FA or 0x1200a9, and then a semicolon")
        for _ in range(2):
            self._expect(";", "a semicolon, since files have no object types")
        sid = self._sid()
        self._expect(r"\)", "a closing bracket")
        return Ace(_SETTABLE_TYPES[kind], flags, mask, sid)

    def _mask(self) -> int:
        for pattern, base in _NUMBERS.items():
            if number := self._take(pattern):
                if (mask := int(number[0], base)) >> 32:
                    raise self._error("an access mask has only 32 bits")
                return mask
        return self._bits(aliases.RIGHTS)

    def _bits(self, table: Mapping[str, int]) -> int:
        bits = 0
        pattern = "|".join(table)
        while alias := self._take(pattern):
            bits |= table[alias[0].upper()]
        return bits

    def _sid(self) -> Sid:
        if written := self._take(_SID):
            authority = int(written[1], 16 if "X" in written[1].upper() else 10)
            if not is_sid(text := f"S-1-{authority}{written[2]}"):
                raise self._error("the SID is malformed")
            return Sid(text)
        known = "|".join((*aliases.SIDS, *aliases.DOMAIN_RIDS))
        alias = self._expect(known, "a SID, or an alias such as BA")[0].upper()
        return aliases.SIDS.get(alias) or member(self._domain, aliases.DOMAIN_RIDS[alias])

    def _take(self, pattern: str) -> re.Match[str] | None:
        while self._text[self._position : self._position + 1].isspace():
            self._position += 1
        self._token_start = self._position
        match = re.compile(pattern, re.ASCII | re.IGNORECASE).match(self._text, self._position)
        if match:
            self._position = match.end()
        return match

    def _expect(self, pattern: str, what: str) -> re.Match[str]:
        if match := self._take(pattern):
            return match
        found = self._text[self._position : self._position + 12]
        raise self._error(f"expected {what}, but found {repr(found) if found else 'the end'}")

    def _error(self, cause: str) -> ValueError:
        return ValueError(f"at character {self._token_start + 1} of the SDDL: {cause}")
