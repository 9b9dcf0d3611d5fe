"""Service addresses that move between gateways.

Whatever moves the address says nothing to us: a gateway takes it over when a client reaches it
there. The database alone decides who has it. docs/high-availability.md goes through the steps.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from gateway.common.errors import FileError, UnavailableError
from gateway.common.metrics import counts
from gateway.common.mutexes import KeyedMutexes
from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.nfs.errors import NfsError
from gateway.nfs.manager.state_manager import StateManager
from gateway.nfs.recovery.client_records import ClientRecords, longest_lease
from gateway.nfs.recovery.cluster_state import ClusterState, HeldStateRecords
from gateway.nfs.recovery.grace import GracePeriod
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.wire.numbers import Status
from gateway.view.namespace import Namespace

log = logging.getLogger(__name__)
_warnings = RateLimitedLog(log)

_RENEW_SECONDS = 0.5
# A gateway that has been silent for this long is not asked before its address is taken.
_SILENCE_SECONDS = 3
_ASK_AGAIN_SECONDS = 0.1
_LEAST_SWEEP_SECONDS = 10


class AddressOwnership(ClientRecords, HeldStateRecords, Protocol):
    """One period in which this gateway owns a service address, with the address's records.

    The database calls it a tenure. Every write names its number, and fails once it has ended.
    """

    number: int
    # Once it is set, nothing more is written: the records are for whoever comes next.
    is_over: bool

    async def drop_unclaimed(self) -> None:
        """Remove the opens and locks of earlier owners, when the grace period has ended."""


class Cluster(Protocol):
    """The database's tables of gateways and service addresses."""

    async def join(self) -> None:
        """Register this gateway."""

    async def renew(self) -> Mapping[int, bool] | None:
        """Say that this gateway is alive.

        Returns its ownerships' numbers, and whether another gateway wants each. None if this
        gateway was taken for dead.
        """

    async def take(self, address: str, silence: float) -> AddressOwnership | None:
        """Become the owner of an address. None while a live owner is being asked to release it."""

    async def release(self, ownership: int) -> None: ...

    async def clients_of_vacant(self) -> set[bytes]:
        """Return the client records of the addresses that no gateway owns."""

    async def sweep(self, silence: float, vacancy: float) -> None:
        """Remove dead gateways, and the state of addresses that have long had no owner."""


@dataclass(slots=True, eq=False)
class _OwnedAddress:
    """A service address that this gateway owns, with the instance that serves it."""

    instance: ServerInstance
    ownership: AddressOwnership
    tasks: BackgroundTasks = field(default_factory=BackgroundTasks)


class Failover:
    """The `ServerInstances` of gateways that share a database: one for each address owned."""

    def __init__(self, cluster: Cluster, state_manager: StateManager, namespace: Namespace) -> None:
        self._cluster = cluster
        self._state_manager = state_manager
        self._namespace = namespace
        self._owned: dict[str, _OwnedAddress] = {}
        self._address_mutexes = KeyedMutexes()
        self._taking = 0
        self._tasks = BackgroundTasks()
        # Since when this gateway has reached the database without a break.
        self._heard_since: float | None = None

    async def at(self, address: str, may_take: bool) -> ServerInstance:
        if not may_take and address not in self._owned:
            raise NfsError(Status.PERM)
        # Linux backs off further at each DELAY, so it is quicker to keep it waiting.
        deadline = time.monotonic() + 2 * _SILENCE_SECONDS
        while time.monotonic() < deadline:
            async with self._address_mutexes[address]:
                if owned := self._owned.get(address) or (may_take and await self._take(address)):
                    return owned.instance
            await asyncio.sleep(_ASK_AGAIN_SECONDS)
        raise UnavailableError(f"another gateway has yet to let go of {address}")

    def owned(self) -> list[ServerInstance]:
        return [owned.instance for owned in self._owned.values()]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._tasks.start(self._keep_renewing())
        self._tasks.start(self._keep_sweeping())
        try:
            yield
        finally:
            await self._tasks.stop()
            for owned in self._owned.values():
                owned.ownership.is_over = True
                await owned.tasks.stop()

    async def _take(self, address: str) -> _OwnedAddress | None:
        self._taking += 1
        try:
            if not (ownership := await self._cluster.take(address, _SILENCE_SECONDS)):
                return None
            state_manager = self._state_manager
            stored = await ownership.clients()
        finally:
            self._taking -= 1
        log.info("took over %s", address)
        counts.takeovers += 1
        self._namespace.end_orphaned_sessions()
        grace = GracePeriod(
            ownership, stored, state_manager.clients.lease_seconds, ownership.drop_unclaimed
        )
        instance = ServerInstance(address, grace)
        instance.cluster_state = ClusterState(
            ownership, lambda file: state_manager.states.held_state(instance, file), grace
        )
        owned = self._owned[address] = _OwnedAddress(instance, ownership)
        owned.tasks.start(instance.cluster_state.keep_retrying())
        owned.tasks.start(grace.run_grace())
        return owned

    async def _keep_renewing(self) -> None:
        while True:
            try:
                await self._renew()
                self._heard_since = self._heard_since or time.monotonic()
            except FileError as error:
                self._heard_since = None
                _warnings.warn(f"cannot tell other gateways that this one is alive: {error}")
            await asyncio.sleep(_RENEW_SECONDS)

    async def _renew(self) -> None:
        before = list(self._owned.values())
        ownerships = await self._cluster.renew()
        if ownerships is None:
            log.warning("another gateway has taken this one for dead; its clients must reclaim")
            for owned in self._owned.values():
                owned.ownership.is_over = True
            self._namespace.disconnect()  # These sessions may be ended at any moment.
            await asyncio.gather(*map(self._hand_over, list(self._owned.values())))
            await self._cluster.join()
            return
        for owned in before:
            if ownerships.get(owned.ownership.number, True) and not owned.ownership.is_over:
                owned.ownership.is_over = True
                self._tasks.start(self._hand_over(owned))
        # Taken without our hearing of it, or let go of while the database was away.
        known = {owned.ownership.number for owned in self._owned.values()}
        for number in () if self._taking else ownerships.keys() - known:
            await self._release(number)

    async def _release(self, ownership: int) -> None:
        # A request may be held up on a connection that was given up, and not yet made again.
        await self._namespace.disown_lost_sessions()
        await self._cluster.release(ownership)

    async def _hand_over(self, owned: _OwnedAddress) -> None:
        """Close all state of an address, and release it for another gateway."""
        address = owned.instance.name
        async with self._address_mutexes[address]:
            if self._owned.get(address) is not owned:
                return
            await owned.tasks.stop()
            if not await self._state_manager.revoker.expire_instance(owned.instance):
                self._namespace.disconnect()
            del self._owned[address]
            with contextlib.suppress(FileError):
                await self._release(owned.ownership.number)
        log.info("let go of %s", address)

    async def _keep_sweeping(self) -> None:
        """Remove dead gateways from the database, again and again.

        After an outage of the database every gateway looks dead, and gets time to show otherwise.
        """
        span = max(self._state_manager.clients.lease_seconds, _LEAST_SWEEP_SECONDS)
        while True:
            await asyncio.sleep(span / 4)
            if self._heard_since and time.monotonic() - self._heard_since > span:
                with contextlib.suppress(FileError):
                    # Their clients may have been given a longer lease than ours.
                    lease = longest_lease(await self._cluster.clients_of_vacant())
                    await self._cluster.sweep(silence=span, vacancy=2 * max(span, lease))
                    self._namespace.end_orphaned_sessions()
