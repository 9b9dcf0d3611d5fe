"""A statement that is reported as failed may have run, or not."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest

from gateway.common.errors import UnavailableError
from gateway.nfs.errors import NfsError
from gateway.nfs.recovery import client_records
from gateway.nfs.recovery.grace import GracePeriod


class Records:
    def __init__(self, runs):
        self.rows, self.is_failing, self._runs = set(), False, runs

    async def add_client(self, client, flush):
        self._become(self.rows | {client})

    async def remove_clients(self, clients, flush):
        self._become(self.rows - set(clients))

    def _become(self, rows):
        if self._runs or not self.is_failing:
            self.rows = rows
        if self.is_failing:
            raise UnavailableError("no reply")


@pytest.fixture(params=[True, False], ids=["runs", "does not run"])
def records(request):
    return Records(request.param)


@pytest.fixture
def client():
    flags = dict.fromkeys(("is_idle", "is_gone", "has_reclaimed"), False)
    return SimpleNamespace(principal=0, owner=b"a", revoked={}, **flags)


def test_a_client_that_has_lost_all_is_off_the_record(records, client):
    async def story():
        grace, records.is_failing = GracePeriod(records, set(), 90), True
        with suppress(UnavailableError):
            await grace.persist_client(client)
        records.is_failing = False
        grace.mark_revoked(client)
        await grace.persist_revocations()

    asyncio.run(story())
    assert not records.rows


def test_a_client_that_holds_state_again_is_on_the_record(records, client):
    async def story():
        grace = GracePeriod(records, set(), 90)
        await grace.persist_client(client)
        records.is_failing = client.is_idle = True
        await grace.remove_idle_client(client)
        records.is_failing = client.is_idle = False
        await grace.persist_client(client)

    asyncio.run(story())
    assert client_records.holders(records.rows) == {client_records.key_of(client)}


def restarted(records, client, lease_seconds):
    records.rows = {client_records.of_holder(client_records.key_of(client), lease_seconds)}
    return GracePeriod(records, set(records.rows), 0)


async def test_a_client_that_expires_in_the_grace_period_cannot_reclaim_again(records, client):
    grace = restarted(records, client, 90)
    await grace.persist_client(client)
    grace.mark_revoked(client)
    await grace.persist_revocations()
    with pytest.raises(NfsError, match="NO_GRACE"):
        grace.check(client, is_reclaim=True)
    assert not records.rows


async def test_a_lost_lock_puts_no_client_on_the_record_that_has_missed_grace(records, client):
    grace = restarted(records, client, 0)
    await grace.persist_client(client)
    await grace.run_grace()
    grace.mark_outdated(client)
    await grace.persist_revocations()
    assert not records.rows
