"""Dividing connections, memory and time among addresses, so that none can take another's.

A stranger is an address that no export admits. All strangers share one small budget.
"""

import logging
import resource
from asyncio import Transport
from dataclasses import dataclass
from weakref import WeakValueDictionary

from gateway.common.text import RateLimitedLog
from gateway.rpc import limits
from gateway.rpc.semaphores import NestedSemaphore, StepLimiter

_warnings = RateLimitedLog(logging.getLogger(__name__))


@dataclass(eq=False)
class Budget:
    """How many calls, large buffers and steps may be in use at once.

    A connection's budget is part of its address's, and that is part of the server's. A step is
    reading one record, or one bounded part of a long call.
    """

    name: str
    steps: StepLimiter
    calls: NestedSemaphore
    # Apart, since a call that holds the one may have to wait for the other.
    large_calls: NestedSemaphore
    large_replies: NestedSemaphore
    # Keeps an address's budget alive for as long as any of its calls is.
    parent: "Budget | None" = None

    def part(self, name: str, calls: int, large: int, steps: StepLimiter | None = None) -> "Budget":
        return Budget(
            name,
            steps or StepLimiter(limits.STEPS_PER_TURN),
            NestedSemaphore(calls, self.calls),
            NestedSemaphore(large, self.large_calls),
            NestedSemaphore(large, self.large_replies),
            self,
        )

    def for_connection(self) -> "Budget":
        return self.part(self.name, limits.CALLS.connection, limits.LARGE.connection, self.steps)


class _ConnectionsByAddress:
    """Connections by address, oldest first."""

    def __init__(self) -> None:
        self.count = 0
        self.by_host: dict[str, dict[Transport, None]] = {}

    def add(self, host: str, transport: Transport) -> None:
        self.by_host.setdefault(host, {})[transport] = None
        self.count += 1

    def discard(self, host: str, transport: Transport) -> None:
        if transport in self.by_host.get(host, ()):
            self.count -= 1
            del self.by_host[host][transport]
            if not self.by_host[host]:
                del self.by_host[host]


class Budgets:
    """Admits connections, and gives each its budget."""

    def __init__(self) -> None:
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        spare = min(limits.SPARE_DESCRIPTORS, descriptors // 2)
        self._most = min(limits.MAX_CONNECTIONS, descriptors - spare)
        self._most_strangers = limits.MAX_STRANGERS_CONNECTIONS * spare // limits.SPARE_DESCRIPTORS
        self._clients, self._strangers = _ConnectionsByAddress(), _ConnectionsByAddress()
        calls, large = limits.CALLS, limits.LARGE
        self._all = Budget(
            "",
            StepLimiter(0),
            NestedSemaphore(calls.total),
            NestedSemaphore(large.total),
            NestedSemaphore(large.total),
        )
        self._of_strangers = self._all.part("strangers", calls.strangers, large.strangers)
        self._of_hosts: WeakValueDictionary[str, Budget] = WeakValueDictionary()

    def admit_client(self, host: str, transport: Transport) -> Budget | None:
        """Return a budget for a client's new connection. None if it is over a limit."""
        self._strangers.discard(host, transport)
        if self._clients.count >= self._most:
            _warnings.warn(f"refusing connections: {self._most} are open, which is the limit")
            return None
        if len(self._clients.by_host.get(host, ())) >= (most := self._most // limits.ADDRESS_PARTS):
            _warnings.warn(f"refusing connections from {host}: it has {most}, which is the limit")
            return None
        self._clients.add(host, transport)
        if (budget := self._of_hosts.get(host)) is None:
            budget = self._all.part(host, limits.CALLS.address, limits.LARGE.address)
            self._of_hosts[host] = budget
        return budget.for_connection()

    def admit_stranger(self, host: str, transport: Transport) -> Budget:
        """Return a budget for a stranger's new connection.

        It is never refused, since DNS may yet show it to be a client. Over the limit, the address
        with the most connections loses its oldest.
        """
        self._strangers.add(host, transport)
        if self._strangers.count > self._most_strangers:
            crowded, theirs = max(self._strangers.by_host.items(), key=lambda one: len(one[1]))
            oldest = next(iter(theirs))
            self._strangers.discard(crowded, oldest)
            oldest.abort()
        return self._of_strangers.for_connection()

    def leave(self, host: str, transport: Transport) -> None:
        self._clients.discard(host, transport)
        self._strangers.discard(host, transport)


class CallPermit:
    """The places that one call holds in its connection's budget."""

    __slots__ = ("budget", "held")

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.held: list[NestedSemaphore] = []

    async def reserve_reply(self, reply_size: int) -> None:
        """Wait until the budget has room for a reply of this size."""
        if reply_size > limits.SMALL_REPLY and self.budget.large_replies not in self.held:
            await self.wait_for(self.budget.large_replies)

    async def yield_step(self) -> None:
        """Wait for this address's next step. Call it between the steps of a long task."""
        await self.budget.steps.acquire()

    async def wait_for(self, semaphore: NestedSemaphore) -> None:
        await semaphore.acquire()
        self.held.append(semaphore)

    def release(self) -> None:
        while self.held:
            self.held.pop().release()
