"""What only a shared database must do, without a gateway."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from gateway.common.errors import UnavailableError
from gateway.config.addresses import parse_database
from gateway.database.postgres import pool
from gateway.database.postgres.listener import ChangeListener
from gateway.database.postgres.opening import open_postgres
from gateway.database.records import NfsMetadata, ParentAndName
from tests.database.test_contract import RULES, record
from tests.lab import site


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
async def both(url, scratch):
    """They start at the same moment, on an empty database."""
    async with AsyncExitStack() as stack:
        opening = (open_postgres(parse_database(url), scratch()) for _ in range(2))
        yield await asyncio.gather(*map(stack.enter_async_context, opening))


async def eventually(probe, expected):
    await asyncio.to_thread(site.eventually, probe, expected)


async def test_they_agree_on_the_key_and_the_numbers(both):
    assert len({await database.secrets() for database in both}) == 1
    assert len({*await asyncio.gather(*(database.export_number("/a") for database in both))}) == 1
    lists = [record(n) for n in range(1, 500)], [record(n) for n in range(499, 0, -1)]
    await asyncio.gather(*(one.add_files(1, its) for one, its in zip(both, lists, strict=True)))
    assert sorted(f.file_id for its in lists for f in its if f.number) == [*range(1, 500)]


async def test_a_late_word_undoes_nothing(both):
    first, second = both
    await first.add_files(1, [ours := record(7, places=(ParentAndName(1, "old"),))])
    theirs, ours.places = await second.file(1, ours.number), (ParentAndName(2, "new"),)
    await first.update_files([ours])
    await first.store_nfs_metadata(ours, NfsMetadata(execute=0o100), flush=False)
    await second.store_nfs_metadata(theirs, NfsMetadata(uncacheable=True), flush=False)
    await second.note_removal(theirs, ParentAndName(1, "old"))
    found = await first.file(1, ours.number)
    assert (found.nfs_metadata, found.removed_from) == (NfsMetadata(True, 0o100), None)
    assert await first.store_rules(RULES, instead_of=[])
    assert not await second.store_rules(RULES[:1], instead_of=[])
    assert sorted(await second.rules()) == RULES


async def test_rules_that_cannot_be_taken_in_are_an_outage(both):
    first, second = both
    is_readable = False

    async def follow(_):
        if not is_readable:
            raise KeyError("hide")

    with second.following_rules(follow):
        await first.store_rules(RULES)
        await eventually(lambda: "KeyError" in second.outage, True)
        is_readable = True
        await eventually(lambda: second.outage, "")


@pytest.mark.parametrize("turns", range(3))
async def test_the_listener_stops_though_news_has_just_come(url, turns):
    changes = ChangeListener(url)
    listener = asyncio.create_task(changes.keep_listening())
    await changes.is_heard.wait()
    changes._hear(None, 0, "abegate", "rules 0")
    for _ in range(turns):
        await asyncio.sleep(0)
    listener.cancel()
    await asyncio.wait([listener], timeout=site.PATIENCE_SECONDS)
    assert listener.cancelled()


async def test_silence_within_a_transaction_holds_nobody_up(url, postgres):
    @asynccontextmanager
    async def impatient():
        async with pool.Pool(url, 1).connection(seconds=2) as one, pool.transaction(one):
            yield one

    async def fall_silent(stack):
        async with impatient() as connection:
            stack.enter_context(postgres.frozen())
            await connection.execute("SELECT")

    async with AsyncExitStack() as stack:
        with pytest.raises(UnavailableError, match="does not answer"):
            await fall_silent(stack)
