"""The words for rights and flags in the readable form of an ACL."""

import re
from dataclasses import dataclass
from typing import Final

from gateway.acl import descriptor, rights

RIGHT_NAMES: Final[dict[int, str]] = {
    rights.READ_DATA: "read-data",
    rights.WRITE_DATA: "write-data",
    rights.APPEND_DATA: "append-data",
    rights.READ_EA: "read-xattrs",
    rights.WRITE_EA: "write-xattrs",
    rights.EXECUTE: "execute",
    rights.DELETE_CHILD: "delete-child",
    rights.READ_ATTRIBUTES: "read-attributes",
    rights.WRITE_ATTRIBUTES: "write-attributes",
    rights.DELETE: "delete",
    rights.READ_CONTROL: "read-permissions",
    rights.WRITE_DAC: "change-permissions",
    rights.WRITE_OWNER: "take-ownership",
    rights.SYNCHRONIZE: "synchronize",
}


@dataclass(frozen=True)
class Vocabulary:
    """Turns bits into words with commas between them, and back. Any bits can be written in hex."""

    subject: str
    width: int
    # Larger sets come first, so that they are preferred.
    words: dict[str, int]

    def spell(self, bits: int) -> str:
        chosen = []
        left = bits
        for word, meaning in self.words.items():
            if meaning & left and not meaning & ~bits:
                chosen.append(word)
                left &= ~meaning
        if left:
            chosen.append(f"{left:#x}")
        return ",".join(chosen) or "none"

    def read(self, text: str) -> int:
        bits = 0
        for word in (word.strip().lower() for word in text.split(",")):
            if word in self.words:
                bits |= self.words[word]
            elif re.fullmatch("0x[0-9a-f]+", word) and int(word, 16) < 1 << self.width:
                bits |= int(word, 16)
            elif word != "none":
                raise ValueError(f"{word!r} is no {self.subject}; use {', '.join(self.words)}")
        return bits


def _rights(write: int) -> Vocabulary:
    sets = {
        "full": rights.ALL,
        "modify": rights.MODIFY,
        "read-execute": rights.READ | rights.RUN,
        "read": rights.READ,
        "write": write,
    }
    generic = {
        "generic-all": 0x10000000,
        "generic-read": 0x80000000,
        "generic-write": 0x40000000,
        "generic-execute": 0x20000000,
    }
    return Vocabulary("right", 32, sets | {w: bit for bit, w in RIGHT_NAMES.items()} | generic)


ALLOWED_RIGHTS: Final = _rights(write=rights.WRITE)
# Writing shares two rights with reading. To deny those as well would stop the account reading.
DENIED_RIGHTS: Final = _rights(write=rights.WRITE & rights.CHANGES)
ENTRY_FLAGS: Final = Vocabulary(
    "flag of an entry",
    8,
    {
        "files": descriptor.OBJECT_INHERIT,
        "folders": descriptor.CONTAINER_INHERIT,
        "no-propagate": descriptor.NO_PROPAGATE,
        "inherit-only": descriptor.INHERIT_ONLY,
        "inherited": descriptor.INHERITED,
    },
)
ACL_FLAGS: Final = Vocabulary(
    "flag of an ACL",
    0,
    {"protected": descriptor.DACL_PROTECTED, "auto-inherited": descriptor.DACL_AUTO_INHERITED},
)
