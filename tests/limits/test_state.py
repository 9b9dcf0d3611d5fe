"""Limits that would take minutes to reach over a socket, at their real values without one."""

import itertools
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pytest

from gateway.common.ranges import Range
from gateway.nfs import limits
from gateway.nfs.manager.state_manager import StateManager
from gateway.nfs.recovery.grace import GracePeriod
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.state.state_table import LockState, OwnerKey
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status
from tests.lab.flood import WIDEST
from tests.lab.nfs import fails_with

ADDRESSES = [f"10.0.0.{n}" for n in range(limits.ADDRESS_PARTS)]
OTHER = "10.0.1.1"
RANGES = [Range(4 * n, 4 * n + 3, False) for n in range(limits.MAX_RANGES_PER_OWNER)]
ONE_MORE = Range(10**9, 10**9 + 1, False)


class NoRecords:
    async def add_client(self, client, flush): ...

    async def remove_clients(self, clients, flush): ...


@dataclass(eq=False)
class FakeOpen:
    """With no SMB server behind it."""

    access: int = 1
    deny: int = 0
    lock_holder = None

    async def set_locks(self, ranges, on_lost):
        return True

    async def downgrade(self, access, deny):
        self.access &= access

    async def close(self): ...


class World(StateManager):
    def __init__(self):
        super().__init__(90)
        self.instance = ServerInstance("", GracePeriod(NoRecords(), set(), 90))
        self.names = (b"%d" % n for n in itertools.count())

    def client(self, address):
        args = wire.ExchangeIdArgs(bytes(8), next(self.names), 0, wire.NoProtection(), [])
        return self.clients.exchange_id(self.instance, args, 0, address)

    def session(self, client, channel=WIDEST):
        callback = wire.CallbackParms(0, [])
        args = wire.CreateSessionArgs(client.id, client.sequence + 1, 0, channel, channel, callback)
        return self.clients.create_session(args, 0)

    async def open(self, client, file=None, user=0, access=1):
        node = SimpleNamespace(file_key=file or next(self.names))
        return await self.add_open(client, OwnerKey(b"", b""), node, user, FakeOpen(access))

    async def fill_opens(self, client):
        """To one short of its limit."""
        state = await self.open(client)
        state.authorized_opens *= limits.MAX_OPENS_PER_CLIENT - 1
        self.states.recount(state)

    async def fill_locks(self, client, count, file=None):
        while count:
            open_, ranges = await self.open(client, file), RANGES[:count]
            state = LockState(client, OwnerKey(next(self.names), b""), open_.file, open_)
            self.states.require_room_to_hold(state, ranges)
            state.ranges = ranges
            self.states.add(state)
            count -= len(ranges)
        return state

    async def lock_one(self, client, file=None):
        return await self.lock(await self.open(client, file), OwnerKey(b"one", b""), ONE_MORE)


@pytest.fixture
async def world():
    world = World()
    yield world
    await world.revoker.finish()


async def test_clients_in_all(world):
    clients = [world.client(a) for a in ADDRESSES * (limits.MAX_CLIENTS // len(ADDRESSES))]
    with fails_with(Status.SERVERFAULT):
        world.client(OTHER)
    world.clients.remove(clients[0])
    world.client(OTHER)


async def test_sessions_and_their_cached_replies(world):
    each, slots = limits.MAX_SESSIONS // len(ADDRESSES), []
    for address in ADDRESSES:
        for _ in range(each // limits.MAX_SESSIONS_PER_CLIENT):
            client = world.client(address)
            slots += [
                world.session(client).fore.max_requests
                for _ in range(limits.MAX_SESSIONS_PER_CLIENT)
            ]
        with fails_with(Status.NOSPC):
            world.session(world.client(address))
    full = limits.MAX_REPLY_CACHE // len(ADDRESSES) // limits.MAX_CACHED_REPLY // limits.MAX_SLOTS
    assert slots[:each] == [limits.MAX_SLOTS] * full + [limits.MIN_SLOTS] * (each - full)
    assert set(slots[-each:]) == {limits.MIN_SLOTS}
    with fails_with(Status.NOSPC):
        world.session(world.client(OTHER))
    for client in world.clients.confirmed():
        world.clients.remove(client)
    assert world.session(world.client(ADDRESSES[0])).fore.max_requests == limits.MAX_SLOTS
    uncached = replace(WIDEST, max_cached_response=0)
    assert world.session(world.client(OTHER), uncached).fore.max_requests == limits.MAX_SLOTS


async def test_opens(world):
    for address in ADDRESSES:
        for _ in range(limits.MAX_OPENS // len(ADDRESSES) // limits.MAX_OPENS_PER_CLIENT):
            await world.fill_opens(client := world.client(address))
            last = await world.open(client)
            with fails_with(Status.NOSPC):  # Each user of an open-owner counts.
                await world.open(client, last.file, user=1)
        with fails_with(Status.NOSPC):
            await world.open(world.client(address))
    with fails_with(Status.NOSPC):
        await world.open(world.client(OTHER))
    await world.close(last)
    await world.open(world.client(OTHER))
    world.clients.remove(client)
    await world.open(world.client(ADDRESSES[-1]))


async def test_widening_and_narrowing_an_open_uses_nothing_up(world):
    client = world.client(OTHER)
    state = await world.open(client)
    for _ in range(10):
        await world.open(client, state.file, access=3)
        await world.downgrade(state, 1, 0)
    assert (client.open_count, len(state.authorized_opens)) == (1, 1)


async def test_locks(world):
    for address in ADDRESSES:
        for _ in range(limits.MAX_LOCKS // len(ADDRESSES) // limits.MAX_LOCKS_PER_CLIENT):
            await world.fill_locks(client := world.client(address), limits.MAX_LOCKS_PER_CLIENT - 1)
            await world.lock_one(client)
            with fails_with(Status.SERVERFAULT):
                await world.lock_one(client)
        with fails_with(Status.SERVERFAULT):
            await world.lock_one(world.client(address))
    with fails_with(Status.SERVERFAULT):
        await world.lock_one(world.client(OTHER))
    world.clients.remove(client)
    await world.lock_one(world.client(OTHER))


async def test_locks_in_one_file(world):
    await world.fill_locks(world.client(ADDRESSES[0]), limits.MAX_LOCKS_PER_FILE - 1, b"file")
    await world.lock_one(world.client(OTHER), b"file")
    with fails_with(Status.SERVERFAULT):
        await world.lock_one(world.client(OTHER), b"file")


async def test_at_the_limit_an_owner_may_unlock_but_not_split(world):
    state = await world.fill_locks(world.client(OTHER), limits.MAX_RANGES_PER_OWNER)
    with fails_with(Status.SERVERFAULT):
        await world.lock(state.open, state.owner, ONE_MORE)
    with fails_with(Status.SERVERFAULT):
        await world.unlock(state, Range(1, 2, False))
    assert state.ranges == RANGES
    await world.unlock(state, RANGES[0])
    await world.lock(state.open, state.owner, ONE_MORE)
    assert state.client.lock_count == limits.MAX_RANGES_PER_OWNER
