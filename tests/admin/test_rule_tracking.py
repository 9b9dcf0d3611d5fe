"""How a rule follows its directory, by what gateways have seen of that. No server runs."""

import asyncio
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest

from gateway.admin.agent import rule_directories
from gateway.admin.handlers import rules
from gateway.admin.handlers.rule_tracking import apply_sightings, best
from gateway.api import gateway_pb2 as pb
from gateway.common.errors import Fault, FileError
from gateway.grpc_support.interceptor import not_found
from gateway.policy.model.rules import Rule, Settings

ON, DENY = Settings(abe="on"), Settings(offline="deny")
RULE = Rule("/x/a", ON, file_id=2, filehandle=b"2")


def seen(fate, path=None, file_id=0):
    folder = path and pb.Folder(path=path, file_id=file_id, handle=b"%d" % file_id)
    return pb.Sighting(fate=fate, folder=folder)


@pytest.mark.parametrize(
    ("sighting", "after", "actions"),
    [
        (pb.Sighting(), [RULE], []),
        (seen(pb.FATE_FOUND, "/x/a", 2), [RULE], []),
        (seen(pb.FATE_FOUND, "/x/b", 2), [Rule("/x/b", ON, 2, False, b"2")], ["rule moved"]),
        (seen(pb.FATE_GONE), [Rule("/x/a", ON, is_missing=True)], ["rule waits"]),
        (seen(pb.FATE_UNSEEN), [Rule("/x/a", ON, 2, True, b"2")], ["rule waits"]),
        (
            seen(pb.FATE_GONE, "/x/a", 3),
            [Rule("/x/a", ON, 3, False, b"3")],
            ["rule waits", "rule attached"],
        ),
        (
            seen(pb.FATE_UNSEEN, "/x/a", 3),
            [Rule("/x/a", ON, 2, True, b"2"), Rule("/x/a", ON, 3, False, b"3")],
            ["rule waits", "rule attached"],
        ),
        (seen(pb.FATE_FOREIGN, "/x/a", 2), [RULE], []),
    ],
    ids=[
        "no answer", "in place", "renamed", "removed", "not found", "made again",
        "replaced, and may yet be found", "seen by a gateway with other filehandles",
    ],
)  # fmt: skip
def test_what_becomes_of_a_rule(sighting, after, actions):
    now, moves = apply_sightings([RULE], {RULE: sighting})
    assert (now, [move.action for move in moves]) == (after, actions)


def test_a_directory_that_takes_a_path_keeps_its_own_rule():
    other = Rule("/x/b", DENY, file_id=3, filehandle=b"3")
    sightings = {RULE: seen(pb.FATE_GONE, "/x/a", 3), other: seen(pb.FATE_FOUND, "/x/a", 3)}
    now, _ = apply_sightings([RULE, other], sightings)
    assert now == [Rule("/x/a", ON, is_missing=True), Rule("/x/a", DENY, 3, False, b"3")]


def test_the_gateway_that_has_found_the_directory_is_believed():
    found = seen(pb.FATE_FOUND, "/x/b", 2)
    assert best([seen(pb.FATE_GONE), found, seen(pb.FATE_UNSEEN)]) == found
    assert best([seen(pb.FATE_GONE), seen(pb.FATE_UNSEEN)]).fate == pb.FATE_UNSEEN
    assert best([]).fate == pb.FATE_UNSPECIFIED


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
