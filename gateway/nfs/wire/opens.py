"""Messages about open files."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Final

from gateway.nfs import limits
from gateway.nfs.wire.basics import Bitmap, ChangeInfo, Fattr, StateId, StateOwner, Verifier
from gateway.rpc.xdr import U32, AtMost

SHARE_READ: Final = 0x1
SHARE_WRITE: Final = 0x2
SHARE_BOTH: Final = 0x3
WANT_DELEGATION: Final = 0xFF00
WANT_NO_DELEGATION: Final = 0x400
WANT_CANCEL: Final = 0x500
WANT_SIGNALS: Final = 0x3_0000

POSIX_LOCKS: Final = 0x4

NOT_WANTED: Final = 0
NOT_SUPPORTED_FOR_TYPE: Final = 3
CANCELLED: Final = 7


@dataclass(slots=True)
class Unchecked:
    """createhow4 for UNCHECKED4"""

    TAG: ClassVar[int] = 0
    attributes: Fattr


@dataclass(slots=True)
class Guarded:
    """createhow4 for GUARDED4"""

    TAG: ClassVar[int] = 1
    attributes: Fattr


@dataclass(slots=True)
class Exclusive:
    """createhow4 for EXCLUSIVE4"""

    TAG: ClassVar[int] = 2
    verifier: Verifier


@dataclass(slots=True)
class Exclusive41:
    """createhow4 for EXCLUSIVE4_1"""

    TAG: ClassVar[int] = 3
    verifier: Verifier
    attributes: Fattr


@dataclass(slots=True)
class ClaimNull:
    """open_claim4 for CLAIM_NULL"""

    TAG: ClassVar[int] = 0
    name: bytes


@dataclass(slots=True)
class ClaimPrevious:
    """open_claim4 for CLAIM_PREVIOUS"""

    TAG: ClassVar[int] = 1
    delegation_type: U32


@dataclass(slots=True)
class ClaimDelegateCur:
    """open_claim4 for CLAIM_DELEGATE_CUR"""

    TAG: ClassVar[int] = 2
    stateid: StateId
    name: bytes


@dataclass(slots=True)
class ClaimDelegatePrev:
    """open_claim4 for CLAIM_DELEGATE_PREV"""

    TAG: ClassVar[int] = 3
    name: bytes


@dataclass(slots=True)
class ClaimFh:
    """open_claim4 for CLAIM_FH"""

    TAG: ClassVar[int] = 4


@dataclass(slots=True)
class ClaimDelegCurFh:
    """open_claim4 for CLAIM_DELEG_CUR_FH"""

    TAG: ClassVar[int] = 5
    stateid: StateId


@dataclass(slots=True)
class ClaimDelegPrevFh:
    """open_claim4 for CLAIM_DELEG_PREV_FH"""

    TAG: ClassVar[int] = 6


@dataclass(slots=True)
class OpenArgs:
    """OPEN4args"""

    seqid: U32
    access: U32
    deny: U32
    owner: StateOwner
    create: Unchecked | Guarded | Exclusive | Exclusive41 | None
    claim: (
        ClaimNull
        | ClaimPrevious
        | ClaimDelegateCur
        | ClaimDelegatePrev
        | ClaimFh
        | ClaimDelegCurFh
        | ClaimDelegPrevFh
    )


@dataclass(slots=True)
class DelegateNone:
    """open_delegation4 for OPEN_DELEGATE_NONE"""

    TAG: ClassVar[int] = 0


@dataclass(slots=True)
class DelegateNoneExt:
    """open_delegation4 for OPEN_DELEGATE_NONE_EXT"""

    TAG: ClassVar[int] = 3
    reason: U32


@dataclass(slots=True)
class OpenResult:
    """OPEN4resok"""

    stateid: StateId
    change: ChangeInfo
    flags: U32
    attributes_set: Bitmap
    delegation: DelegateNone | DelegateNoneExt


@dataclass(slots=True)
class OpenDowngradeArgs:
    """OPEN_DOWNGRADE4args"""

    stateid: StateId
    seqid: U32
    access: U32
    deny: U32


@dataclass(slots=True)
class CloseArgs:
    """CLOSE4args"""

    seqid: U32
    stateid: StateId


@dataclass(slots=True)
class StateIds:
    """TEST_STATEID4args"""

    stateids: Annotated[list[StateId], AtMost(limits.MAX_TESTED_STATEIDS)]


@dataclass(slots=True)
class Statuses:
    """TEST_STATEID4resok"""

    statuses: list[U32]
