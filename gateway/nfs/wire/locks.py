"""Messages about byte-range locks (RFC 8881 18.10 to 18.12)."""

from dataclasses import dataclass
from typing import ClassVar, Final

from gateway.nfs.wire.basics import StateId, StateOwner
from gateway.rpc.xdr import U32, U64

READ: Final = 1
WRITE: Final = 2
READ_WAITING: Final = 3
WRITE_WAITING: Final = 4
TO_THE_END: Final = 2**64 - 1


@dataclass(slots=True)
class ExistLockOwner:
    """exist_lock_owner4"""

    TAG: ClassVar[int] = 0
    stateid: StateId
    seqid: U32


@dataclass(slots=True)
class OpenToLockOwner:
    """open_to_lock_owner4"""

    TAG: ClassVar[int] = 1
    open_seqid: U32
    open_stateid: StateId
    seqid: U32
    owner: StateOwner


@dataclass(slots=True)
class LockArgs:
    """LOCK4args"""

    type: U32
    reclaim: bool
    offset: U64
    length: U64
    locker: ExistLockOwner | OpenToLockOwner


@dataclass(slots=True)
class LockDenied:
    """LOCK4denied"""

    offset: U64
    length: U64
    type: U32
    owner: StateOwner


@dataclass(slots=True)
class LocktArgs:
    """LOCKT4args"""

    type: U32
    offset: U64
    length: U64
    owner: StateOwner


@dataclass(slots=True)
class LockuArgs:
    """LOCKU4args"""

    type: U32
    seqid: U32
    stateid: StateId
    offset: U64
    length: U64
