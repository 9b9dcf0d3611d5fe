"""A statement that is reported as failed may have run, or not."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest

from gateway.common.errors import UnavailableError
from gateway.nfs import client_records
from gateway.nfs.recovery import Recovery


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
    return SimpleNamespace(principal=0, owner=b"a", revoked={}, is_idle=False, is_gone=False)


def test_a_client_that_has_lost_all_is_off_the_record(records, client):
    async def story():
        recovery, records.is_failing = Recovery(records, set(), 90), True
        with suppress(UnavailableError):
            await recovery.remember(client)
        records.is_failing = False
        recovery.note_loss(client)
        await recovery.record_losses()

    asyncio.run(story())
    assert not records.rows


def test_a_client_that_holds_state_again_is_on_the_record(records, client):
    async def story():
        recovery = Recovery(records, set(), 90)
        await recovery.remember(client)
        records.is_failing = client.is_idle = True
        await recovery.forget_if_idle(client)
        records.is_failing = client.is_idle = False
        await recovery.remember(client)

    asyncio.run(story())
    assert client_records.holders(records.rows) == {client_records.key_of(client)}
