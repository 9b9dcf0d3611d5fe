"""An authenticated RPC call, and the security flavor's wrapping of its arguments and results."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

from gateway.common.users import User
from gateway.config.clients import Flavor
from gateway.rpc.budgets import CallPermit
from gateway.rpc.message import CallHeader, OpaqueAuth
from gateway.rpc.xdr import Chunks, Reader


@dataclass(slots=True)
class Call:
    """What a procedure is given: the caller, and a reader at the start of the arguments."""

    # None under AUTH_NONE, whose flavor counts as `sys`.
    user: User | None
    flavor: Flavor
    arguments: Reader
    # With the header and any wrapping.
    size: int
    permit: CallPermit


Procedure = Callable[[Call], Awaitable[Chunks]]


class NoReply(Exception):
    """Raised for a record that must not be answered, such as a replayed RPCSEC_GSS call."""

    def __init__(self, hang_up: bool = False) -> None:
        self.hang_up = hang_up


@dataclass(slots=True)
class CallSecurity:
    """The caller that a credential proves, and how the call's body is protected.

    This base class wraps nothing, and serves AUTH_NONE and AUTH_SYS.
    """

    user: User | None
    flavor: Flavor
    # For the reply.
    verifier: OpaqueAuth | None = None
    # What answers a call that is meant for the flavor itself, and not for the program.
    control: Procedure | None = None

    async def unwrap(self, body: Reader) -> Reader:
        return body

    async def wrap(self, results: Chunks) -> Chunks:
        return results


class Authenticator(Protocol):
    """Verifies RPCSEC_GSS credentials."""

    @property
    def realm(self) -> str:
        """The realm of the keytab's nfs keys. Empty if they have several."""

    async def authenticate(self, header: CallHeader, signed: memoryview, host: str) -> CallSecurity:
        """Verify a call's credential. `signed` is the call up to the end of the credential.

        Raises AuthError, NoReply or XdrError.
        """
