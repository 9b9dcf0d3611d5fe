"""The messages of RPCSEC_GSS (RFC 2203 5)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Final

from gateway.config.clients import Flavor
from gateway.rpc.xdr import U32, AtMost

VERSION: Final = 1
MAX_SEQUENCE: Final = 0x8000_0000
# 1.2.840.113554.1.2.2
KERBEROS_OID: Final = bytes.fromhex("2a864886f712010202")
SERVICES: Final = {Flavor.KRB5: 1, Flavor.KRB5I: 2, Flavor.KRB5P: 3}
# The most that a verifier and the wrapping add to a reply, with any type of Kerberos key.
MAX_OVERHEAD: Final = 160

COMPLETE: Final = 0
CONTINUE_NEEDED: Final = 1
NO_CONTEXT: Final = 8 << 16
FAILURE: Final = 13 << 16


class GssProc(IntEnum):
    """rpc_gss_proc_t"""

    DATA = 0
    INIT = 1
    CONTINUE_INIT = 2
    DESTROY = 3


@dataclass(slots=True)
class Credential:
    """rpc_gss_cred_t"""

    version: U32
    gss_proc: U32
    sequence: U32
    service: U32
    handle: bytes


@dataclass(slots=True)
class InitArgs:
    """rpc_gss_init_arg"""

    # Active Directory's tickets list the user's groups, and stay below 64 KiB.
    token: Annotated[bytes, AtMost(2**17)]


@dataclass(slots=True)
class InitResult:
    """rpc_gss_init_res"""

    handle: bytes
    major: U32
    minor: U32
    window: U32
    token: bytes
