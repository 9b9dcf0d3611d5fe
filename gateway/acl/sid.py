"""Security identifiers (MS-DTYP 2.4.2), held in their string form."""

import re
import struct
from typing import Final, NewType

Sid = NewType("Sid", str)

EVERYONE: Final = Sid("S-1-1-0")
CREATOR_OWNER: Final = Sid("S-1-3-0")
CREATOR_GROUP: Final = Sid("S-1-3-1")
OWNER_RIGHTS: Final = Sid("S-1-3-4")
NETWORK: Final = Sid("S-1-5-2")
AUTHENTICATED_USERS: Final = Sid("S-1-5-11")
SYSTEM: Final = Sid("S-1-5-18")
BUILTIN: Final = Sid("S-1-5-32")
USERS: Final = Sid("S-1-5-32-545")
GUESTS: Final = Sid("S-1-5-32-546")
ADMINISTRATORS: Final = Sid("S-1-5-32-544")
# Samba's domains for Unix ids that have no account or group mapping.
UNIX_USERS: Final = Sid("S-1-22-1")
UNIX_GROUPS: Final = Sid("S-1-22-2")
ROOT: Final = Sid("S-1-22-1-0")
ROOT_GROUP: Final = Sid("S-1-22-2-0")
# No file is private from these.
SUPERUSERS: Final = frozenset({SYSTEM, ADMINISTRATORS, ROOT})

# Everybody who signs in over SMB holds these.
SIGNED_IN: Final = frozenset({EVERYONE, AUTHENTICATED_USERS, NETWORK})
# The server adds some of these, by how the user has signed in to it (MS-DTYP 2.4.2.4).
BY_SIGN_IN: Final = frozenset(
    Sid(text)
    for text in (
        "S-1-5-15",  # THIS_ORGANIZATION
        "S-1-5-21-0-0-0-496",  # COMPOUNDED_AUTHENTICATION
        "S-1-5-21-0-0-0-497",  # CLAIMS_VALID
        "S-1-5-64-10",  # NTLM_AUTHENTICATION
        "S-1-5-65-1",  # THIS_ORGANIZATION_CERTIFICATE
        *(f"S-1-18-{rid}" for rid in range(1, 7)),  # Who asserted the identity, and on what proof.
    )
)
LOCAL_ACCOUNT: Final = Sid("S-1-5-113")
LOCAL_ADMINISTRATOR: Final = Sid("S-1-5-114")

_MAX_SUBAUTHORITIES = 15


def member(domain: Sid, rid: int) -> Sid:
    return Sid(f"{domain}-{rid}")


def rid_in(domain: Sid, sid: Sid) -> int | None:
    prefix, _, rid = sid.rpartition("-")
    return int(rid) if prefix == domain else None


def unpack_sid(data: bytes, offset: int) -> Sid:
    if offset + 8 > len(data):
        raise ValueError("a SID is cut short")
    revision = data[offset]
    count = data[offset + 1]
    if revision != 1 or count > _MAX_SUBAUTHORITIES or offset + 8 + 4 * count > len(data):
        raise ValueError("a SID is malformed")
    authority = int.from_bytes(data[offset + 2 : offset + 8], "big")
    parts = (1, authority, *struct.unpack_from(f"<{count}I", data, offset + 8))
    return Sid("S-" + "-".join(map(str, parts)))


def pack_sid(sid: Sid) -> bytes:
    authority, *parts = map(int, sid.split("-")[2:])
    head = bytes([1, len(parts)]) + authority.to_bytes(6, "big")
    return head + struct.pack(f"<{len(parts)}I", *parts)


def is_sid(text: str) -> bool:
    if not re.fullmatch(r"S-1(-(0|[1-9][0-9]{0,14})){1,16}", text):
        return False
    authority, *parts = map(int, text.split("-")[2:])
    return authority < 2**48 and all(part < 2**32 for part in parts)
