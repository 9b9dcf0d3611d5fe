"""Messages about clients and sessions (RFC 8881 18.33 to 18.37, 18.46, 18.50 and 18.51)."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Final

from gateway.nfs import limits
from gateway.nfs.wire.basics import Bitmap, OwnerName, Time, Verifier
from gateway.rpc.message import AuthSys
from gateway.rpc.xdr import U32, U64, AtMost, Exactly

SessionId = Annotated[bytes, Exactly(16)]

USE_NON_PNFS: Final = 0x0001_0000
UPDATE_CONFIRMED: Final = 0x4000_0000
CONFIRMED: Final = 0x8000_0000
# Moved referrals, migration, principal binding, the pNFS roles, and an update.
EXCHANGE_FLAGS_OF_CLIENTS: Final = 0x3 | 0x100 | 0x7_0000 | UPDATE_CONFIRMED
# RFC 7862 14.1.4: a client of 4.2 may ask, and the reply says whether it is in effect.
FENCE_OPERATIONS: Final = 0x4

BACK_CHANNEL: Final = 0x2
SESSION_FLAGS: Final = 0x7


@dataclass(slots=True)
class NoProtection:
    """state_protect4_a and state_protect4_r for SP4_NONE"""

    TAG: ClassVar[int] = 0


@dataclass(slots=True)
class MachineCredential:
    """state_protect_ops4, for SP4_MACH_CRED"""

    TAG: ClassVar[int] = 1
    must_enforce: Bitmap
    must_allow: Bitmap


@dataclass(slots=True)
class SecretStateVerifier:
    """ssv_sp_parms4, for SP4_SSV"""

    TAG: ClassVar[int] = 2
    operations: MachineCredential
    hash_algorithms: Annotated[list[bytes], AtMost(limits.MAX_OFFERS)]
    encryption_algorithms: Annotated[list[bytes], AtMost(limits.MAX_OFFERS)]
    window: U32
    handles: U32


Protection = NoProtection | MachineCredential | SecretStateVerifier


@dataclass(slots=True)
class Implementation:
    """nfs_impl_id4"""

    domain: bytes
    name: bytes
    date: Time


@dataclass(slots=True)
class ExchangeIdArgs:
    """EXCHANGE_ID4args"""

    verifier: Verifier
    owner: OwnerName
    flags: U32
    protection: Protection
    implementation: Annotated[list[Implementation], AtMost(1)]


@dataclass(slots=True)
class ExchangeIdResult:
    """EXCHANGE_ID4resok"""

    client_id: U64
    sequence: U32
    flags: U32
    protection: Protection
    server_minor_id: U64
    server_major_id: OwnerName
    server_scope: OwnerName
    implementation: Annotated[list[Implementation], AtMost(1)]


@dataclass(slots=True)
class ChannelAttrs:
    """channel_attrs4"""

    header_padding: U32
    max_request: U32
    max_response: U32
    max_cached_response: U32
    max_operations: U32
    max_requests: U32
    rdma: Annotated[list[U32], AtMost(1)]


@dataclass(slots=True)
class CallbackNone:
    """callback_sec_parms4 for AUTH_NONE"""

    TAG: ClassVar[int] = 0


@dataclass(slots=True)
class CallbackSys:
    """callback_sec_parms4 for AUTH_SYS"""

    TAG: ClassVar[int] = 1
    credential: AuthSys


@dataclass(slots=True)
class CallbackGss:
    """callback_sec_parms4 for RPCSEC_GSS"""

    TAG: ClassVar[int] = 6
    service: U32
    handle_from_server: bytes
    handle_from_client: bytes


@dataclass(slots=True)
class CallbackParms:
    """BACKCHANNEL_CTL4args, and the end of CREATE_SESSION4args"""

    program: U32
    security: Annotated[list[CallbackNone | CallbackSys | CallbackGss], AtMost(limits.MAX_OFFERS)]


@dataclass(slots=True)
class CreateSessionArgs:
    """CREATE_SESSION4args"""

    client_id: U64
    sequence: U32
    flags: U32
    fore: ChannelAttrs
    back: ChannelAttrs
    callback: CallbackParms


@dataclass(slots=True)
class CreateSessionResult:
    """CREATE_SESSION4resok"""

    session_id: SessionId
    sequence: U32
    flags: U32
    fore: ChannelAttrs
    back: ChannelAttrs


@dataclass(slots=True)
class BindConnToSession:
    """BIND_CONN_TO_SESSION4args and BIND_CONN_TO_SESSION4resok"""

    session_id: SessionId
    direction: U32
    use_rdma: bool


@dataclass(slots=True)
class DestroySessionArgs:
    """DESTROY_SESSION4args"""

    session_id: SessionId


@dataclass(slots=True)
class DestroyClientIdArgs:
    """DESTROY_CLIENTID4args"""

    client_id: U64


@dataclass(slots=True)
class SequenceArgs:
    """SEQUENCE4args"""

    session_id: SessionId
    sequence: U32
    slot: U32
    highest_slot: U32
    cache_this: bool


@dataclass(slots=True)
class SequenceResult:
    """SEQUENCE4resok"""

    session_id: SessionId
    sequence: U32
    slot: U32
    highest_slot: U32
    target_highest_slot: U32
    status_flags: U32


@dataclass(slots=True)
class ReclaimCompleteArgs:
    """RECLAIM_COMPLETE4args"""

    one_file_system: bool
