"""Counting what clients hold, so that no address can use up what the others need."""

from collections import Counter
from typing import Final

from gateway.nfs import limits
from gateway.nfs.errors import LimitError
from gateway.nfs.wire.numbers import Status

# Stands for every address that no export admits.
STRANGERS: Final = "strangers"


class StateBudget:
    """A limit on one kind of state, of which each address may use only a part."""

    def __init__(self, what: str, total: int) -> None:
        self._what = what
        self._total = total
        self._used = 0
        self._by_address: Counter[str] = Counter()

    def available(self, address: str) -> int:
        parts = limits.STRANGERS_PARTS if address == STRANGERS else limits.ADDRESS_PARTS
        return min(self._total - self._used, self._total // parts - self._by_address[address])

    def require(self, address: str, refusal: Status, amount: int = 1) -> None:
        if amount > self.available(address):
            whose = "in all" if self._used + amount > self._total else "for one address"
            raise LimitError(refusal, f"{self._what} {whose}")

    def add(self, address: str, amount: int) -> None:
        self._used += amount
        self._by_address[address] += amount
        if not self._by_address[address]:
            del self._by_address[address]
