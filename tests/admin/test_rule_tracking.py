"""A search for a ruled folder may take long. Its time is counted out by the tests."""

import asyncio
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest

from gateway.admin.agent import rule_directories
from gateway.admin.handlers import rules
from gateway.api import gateway_pb2 as pb
from gateway.common.errors import Fault, FileError
from gateway.grpc_support.interceptor import not_found


@pytest.mark.parametrize(
    ("rounds", "rests"),
    [([0, 8, 0, 8], [0.4] * 4), ([8, 8, 8, 0], [0.4, 40, 40, 0.4])],
    ids=["searches", "more folders than the cache holds"],
)
async def test_only_rounds_that_stay_slow_are_spaced_out(monkeypatch, rounds, rests):
    clock, coming, rested = Mock(return_value=0), iter(rounds), []

    async def follow(_):
        clock.return_value += next(coming)

    async def sleep(seconds):
        rested.append(seconds)
        if len(rested) == len(rounds):
            raise asyncio.CancelledError

    monkeypatch.setattr(rules, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(rules, "asyncio", SimpleNamespace(sleep=sleep))
    admin = rules.RuleAdmin(Mock(), Mock(), Mock(), Mock())
    admin._follow = follow
    with pytest.raises(asyncio.CancelledError):
        await admin.keep_following()
    assert rested == rests


async def test_a_folder_that_is_seen_during_the_search_is_looked_for_again(monkeypatch):
    record, export = Mock(seen_at=1), Mock()

    async def resolve(_):
        record.seen_at = 2
        raise FileError(Fault.STALE)

    export.store.resolve = AsyncMock(side_effect=resolve)
    monkeypatch.setattr(
        rule_directories, "walk", AsyncMock(side_effect=not_found("path", "it has moved"))
    )
    finder = rule_directories.RuleDirectoryFinder(
        Mock(record_of=AsyncMock(return_value=(export, record)))
    )
    for _ in range(3):
        found = await finder.find(pb.Folders(folders=[pb.Folder(path="/a/b", handle=b"handle")]))
        assert found.sightings[0].fate == pb.FATE_UNSEEN
    assert export.store.resolve.await_count == 2
