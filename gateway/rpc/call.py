"""What a call's credential settles: who is calling, and how the call and its reply are wrapped."""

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
    # None under AUTH_NONE, whose flavor counts as `sys`.
    user: User | None
    flavor: Flavor
    arguments: Reader
    # With the header and any wrapping.
    size: int
    permit: CallPermit


Procedure = Callable[[Call], Awaitable[Chunks]]


class NoReply(Exception):
    """The call gets no reply."""

    def __init__(self, hang_up: bool = False) -> None:
        self.hang_up = hang_up


@dataclass(slots=True)
class CallSecurity:
    """This one wraps nothing."""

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
    @property
    def realm(self) -> str:
        """That of its keys. Empty if they have several."""

    async def authenticate(self, header: CallHeader, signed: memoryview, host: str) -> CallSecurity:
        """Raises Refusal, Ignored or XdrError."""
