"""ONC RPC calls and replies (RFC 5531)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Final

from gateway.rpc import xdr
from gateway.rpc.xdr import U32, AtMost

RPC_VERSION: Final = 2
CALL: Final = 0
REPLY: Final = 1
LAST_FRAGMENT: Final = 0x8000_0000

AUTH_NONE: Final = 0
AUTH_SYS: Final = 1
RPCSEC_GSS: Final = 6

_ACCEPTED, _DENIED = 0, 1
_RPC_MISMATCH, _AUTH_ERROR = 0, 1
_NO_VERIFIER = bytes(8)


class AuthStat(IntEnum):
    """auth_stat"""

    BAD_CREDENTIAL = 1
    REJECTED_CREDENTIAL = 2
    # After either of these, a client makes a new context and tries again.
    GSS_CREDENTIAL = 13
    GSS_CONTEXT = 14


class AuthError(Exception):
    """A refused credential, which is answered with MSG_DENIED and AUTH_ERROR."""

    def __init__(self, auth_stat: AuthStat) -> None:
        super().__init__(auth_stat.name)
        self.auth_stat = auth_stat


class AcceptStat(IntEnum):
    """accept_stat"""

    SUCCESS = 0
    PROG_UNAVAIL = 1
    PROG_MISMATCH = 2
    PROC_UNAVAIL = 3
    GARBAGE_ARGS = 4
    SYSTEM_ERR = 5


@dataclass(slots=True)
class OpaqueAuth:
    """opaque_auth"""

    flavor: U32
    body: Annotated[bytes, AtMost(400)]


@dataclass(slots=True)
class AuthSys:
    """authsys_parms"""

    stamp: U32
    machine: Annotated[bytes, AtMost(255)]
    uid: U32
    gid: U32
    gids: Annotated[list[U32], AtMost(16)]


@dataclass(slots=True)
class CallStart:
    """The first words of rpc_msg, which are enough to refuse another RPC version."""

    xid: U32
    direction: U32
    rpc_version: U32


@dataclass(slots=True)
class CallHeader:
    """The rest of call_body."""

    program: U32
    version: U32
    procedure: U32
    credential: OpaqueAuth
    verifier: OpaqueAuth


@dataclass(slots=True)
class AcceptedReply:
    """rpc_msg with an accepted_reply, up to the results."""

    xid: U32
    direction: U32
    status: U32
    verifier: OpaqueAuth
    outcome: U32


def accepted(xid: int, verifier: OpaqueAuth | None, outcome: AcceptStat) -> bytes:
    encoded = xdr.encode(verifier) if verifier else _NO_VERIFIER
    return _words(xid, REPLY, _ACCEPTED) + encoded + xdr.word(outcome)


def wrong_rpc_version(xid: int) -> bytes:
    return _words(xid, REPLY, _DENIED, _RPC_MISMATCH, RPC_VERSION, RPC_VERSION)


def denied(xid: int, auth_stat: AuthStat) -> bytes:
    return _words(xid, REPLY, _DENIED, _AUTH_ERROR, auth_stat)


def _words(*values: int) -> bytes:
    return b"".join(map(xdr.word, values))
