"""What clients take for one server: it has its own owner, client records and grace period."""

import contextlib
from dataclasses import dataclass, field
from typing import Protocol

from gateway.nfs.recovery import Recovery
from gateway.nfs.reservations import Reservations


@dataclass(slots=True, eq=False)
class Service:
    # Its address. Empty on a gateway that shares no database, whose addresses are all one.
    name: str
    recovery: Recovery
    reservations: Reservations = field(default_factory=Reservations)


class Services(Protocol):
    async def at(self, address: str, may_take: bool) -> Service:
        """For a client that has connected to this address."""

    def held(self) -> list[Service]: ...

    def running(self) -> contextlib.AbstractAsyncContextManager[None]: ...
