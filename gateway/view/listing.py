"""Listing a directory as a user."""

import asyncio
import bisect
from collections.abc import AsyncGenerator

from gateway.common.errors import Fault, FileError
from gateway.policy.answers import Answers
from gateway.store.entries import Entry, Located
from gateway.view import shared_cache
from gateway.view.export import Export, Looks
from gateway.view.gate import Gate, Reached, scope_in
from gateway.view.node import DirEntry, Stat

_BATCH = 256


async def listed(
    export: Export, directory: Reached, after: int
) -> AsyncGenerator[list[Entry], None]:
    """The entries past a position that the user is shown, a batch at a time."""
    if not directory.decision.readable:
        raise FileError(Fault.DENIED)
    if not directory.may_list:
        return
    answers, identity = directory.answers, directory.identity
    scope = scope_in(answers, directory.located)
    everything = await export.store.listing(directory.located)
    first = bisect.bisect_right(everything, after, key=lambda entry: entry.position)
    for start in range(first, len(everything), _BATCH):
        batch = everything[start : start + _BATCH]
        decisions = await answers.decisions(identity, (entry.subject for entry in batch), scope)
        yield [entry for entry in batch if decisions[entry.subject].listed]
        await asyncio.sleep(0)  # A long run of hidden entries must not hold up other users.


async def entries(
    gate: Gate, directory: Reached, cookie: int
) -> AsyncGenerator[list[DirEntry], None]:
    export, answers = gate.export, directory.answers
    scope, tag = scope_in(answers, directory.located), shared_cache.NO_TAG
    if scope.listings_vary:
        tag = shared_cache.cookie_tag(directory.identity.account_digest)

    def describe(entry: Entry, looks: Looks) -> DirEntry:
        if entry.is_directory:
            stat = _in_passing(gate, answers, directory.located.child(entry), looks)
        else:
            stat = export.stat(entry, looks, scope.is_uncacheable(entry.name), gate.view)
        return DirEntry(shared_cache.make_cookie(entry.position, tag), entry.name, stat)

    async for batch in listed(export, directory, shared_cache.position_in(cookie, tag)):
        looks = await export.looks(answers, (entry.subject for entry in batch))
        yield [describe(entry, looks[entry.subject]) for entry in batch]


def change_of(directory: Stat, answers: Answers, version: int, turn: int) -> int:
    """A directory's change attribute, which must move whenever a cached listing may be wrong."""
    return hash((directory.change, answers.state.epoch, version, turn)) % 2**64


def _in_passing(gate: Gate, answers: Answers, directory: Located, looks: Looks) -> Stat:
    """What GETATTR would say, without starting a watch or taking a turn."""
    export, varies = gate.export, scope_in(answers, directory).listings_vary
    stat = export.stat(directory.entry, looks, varies, gate.view)
    turn = export.turns.current(gate.cache, directory.record.number) if varies else 0
    stat.change = change_of(stat, answers, export.store.cached_version(directory), turn)
    return stat
