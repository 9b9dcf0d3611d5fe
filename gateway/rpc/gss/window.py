"""Which sequence numbers a context has seen (RFC 2203 5.3.3.1)."""

from enum import Enum, auto
from typing import Final

# One connection of several may stall behind large writes while the others run far ahead.
SIZE: Final = 16384
_ALL = (1 << SIZE) - 1


class SequenceCheck(Enum):
    """What the window makes of a sequence number."""

    NEW = auto()
    REPEATED = auto()
    TOO_OLD = auto()


class SequenceWindow:
    """The highest sequence number seen, and a bitmap of those just below it."""

    def __init__(self) -> None:
        self._highest = 0
        # Bit n stands for the number that is n below the highest.
        self._seen = 0

    def check(self, number: int) -> SequenceCheck:
        """Record a sequence number, and return whether it is new, a repeat or below the window."""
        if number > self._highest:
            self._seen = (self._seen << min(number - self._highest, SIZE)) & _ALL
            self._highest = number
        age = self._highest - number
        if age >= SIZE:
            return SequenceCheck.TOO_OLD
        if self._seen >> age & 1:
            return SequenceCheck.REPEATED
        self._seen |= 1 << age
        return SequenceCheck.NEW
