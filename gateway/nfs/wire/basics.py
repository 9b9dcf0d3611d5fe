"""Types that many operations share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Final

from gateway.nfs import limits
from gateway.rpc.xdr import I64, U32, U64, AtMost, Exactly

Bitmap = Annotated[list[U32], AtMost(limits.MAX_BITMAP_WORDS)]
Filehandle = Annotated[bytes, AtMost(128)]
Verifier = Annotated[bytes, Exactly(8)]
OwnerName = Annotated[bytes, AtMost(limits.MAX_OWNER)]


@dataclass(slots=True)
class Void:
    """void"""


@dataclass(slots=True)
class CompoundStart:
    """COMPOUND4args, up to the first operation."""

    tag: Annotated[bytes, AtMost(limits.MAX_TAG)]
    minor_version: U32
    count: U32


@dataclass(slots=True)
class Time:
    """nfstime4"""

    seconds: I64
    nanoseconds: U32


@dataclass(slots=True)
class ModeAndUmask:
    """mode_umask4 (RFC 8275)"""

    mode: U32
    umask: U32


@dataclass(slots=True)
class Fattr:
    """fattr4"""

    mask: Bitmap
    values: bytes


@dataclass(slots=True)
class Ace:
    """nfsace4"""

    type: U32
    flags: U32
    mask: U32
    who: bytes


@dataclass(slots=True)
class Acl41:
    """nfsacl41"""

    flags: U32
    entries: list[Ace]


@dataclass(slots=True)
class ChangeInfo:
    """change_info4"""

    atomic: bool
    before: U64
    after: U64


@dataclass(slots=True)
class StateId:
    """stateid4"""

    seqid: U32
    other: Annotated[bytes, Exactly(12)]


@dataclass(slots=True)
class StateOwner:
    """state_owner4"""

    client_id: U64
    name: OwnerName


# RFC 8881 8.2.3
ANONYMOUS_STATEID: Final = StateId(0, bytes(12))
BYPASS_STATEID: Final = StateId(2**32 - 1, b"\xff" * 12)
CURRENT_STATEID: Final = StateId(1, bytes(12))
INVALID_STATEID: Final = StateId(2**32 - 1, bytes(12))


def bits_in(bitmap: list[int]) -> int:
    """Return a bitmap4 as one integer, in which bit n stands for number n."""
    return sum(word << 32 * index for index, word in enumerate(bitmap))


def bits_of(numbers: Iterable[int]) -> int:
    return sum(1 << number for number in set(numbers))


def bitmap_of(bits: int) -> list[int]:
    return [bits >> shift & 0xFFFF_FFFF for shift in range(0, bits.bit_length(), 32)]


def numbers_in(bits: int) -> list[int]:
    return [number for number in range(bits.bit_length()) if bits >> number & 1]
