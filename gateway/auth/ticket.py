"""A ticket for one service."""

import math
import time
from dataclasses import dataclass

# A ticket must last until the server has seen it.
_MARGIN_SECONDS = 60


@dataclass(eq=False)
class Ticket:
    """A Kerberos ticket for one service, in a credential cache of its own."""

    # The cache in memory that holds it, for as long as this object lives. Empty if none does.
    cache: str
    # By the wall clock, which goes on while a machine is suspended.
    issued_at: float
    lifetime: float = 0
    # It is renewed at this age, if that comes before half its life.
    max_age: float = math.inf

    @property
    def seconds_left(self) -> float:
        return self.issued_at + self.lifetime - time.time()

    @property
    def seconds_until_due(self) -> float:
        """The time until it is renewed, at half its life. The rest can outlast a KDC's outage."""
        return self.issued_at + min(self.lifetime / 2, self.max_age) - time.time()

    @property
    def is_usable(self) -> bool:
        return self.seconds_left > min(self.lifetime / 10, _MARGIN_SECONDS)

    def discard(self) -> None:
        """Stop using it, because a server refuses it whatever its times say."""
        self.lifetime = 0
