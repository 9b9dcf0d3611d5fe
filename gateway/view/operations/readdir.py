"""Listing a directory as a user."""

import asyncio
import bisect
from collections.abc import AsyncGenerator

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.metrics import counts
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import Decision, FileSecurity
from gateway.store.entries import Entry, ResolvedPath
from gateway.view.exports import client_cache
from gateway.view.exports.access import AccessContext, FileAccess, scope_in
from gateway.view.exports.client_cache import directory_change_attribute
from gateway.view.exports.export import Export
from gateway.view.exports.unix_attributes import UnixAttributes
from gateway.view.interface.node import DirEntry, Stat

_BATCH = 256


async def visible_entries(
    export: Export, directory: FileAccess, after: int, is_counted: bool = False
) -> AsyncGenerator[tuple[list[Entry], dict[FileSecurity, Decision]], None]:
    """The entries past a position that the user is shown, a batch at a time, with why."""
    if not directory.decision.readable:
        raise FileError(Fault.DENIED)
    if not directory.may_list:
        return
    answers, identity = directory.answers, directory.identity
    scope = scope_in(answers, directory.located)
    everything = await export.store.listing(directory.located)
    first = bisect.bisect_right(everything, after, key=lambda entry: entry.position)
    # Batches begin at fixed places, and the page before this one went as far as the batch with
    # the next entry that is shown. So a listing counts each hidden entry once.
    was_seen = after > 0
    for start in range(first - first % _BATCH, len(everything), _BATCH):
        batch = everything[max(start, first) : start + _BATCH]
        decisions = await answers.decisions(identity, [entry.subject for entry in batch], scope)
        shown = {subject: decision for subject, decision in decisions.items() if decision.listed}
        visible = [entry for entry in batch if entry.subject in shown]
        if is_counted and not was_seen:
            counts.entries_hidden += len(batch) - len(visible)
        was_seen = was_seen and not visible
        yield visible, shown
        await asyncio.sleep(0)  # A long run of hidden entries must not hold up other users.


async def read_directory(
    gate: AccessContext, directory: FileAccess, cookie: int, with_acls: bool
) -> AsyncGenerator[list[DirEntry], None]:
    export, answers = gate.export, directory.answers
    scope, tag = scope_in(answers, directory.located), client_cache.NO_TAG
    if scope.listings_vary:
        tag = client_cache.cookie_tag(directory.identity.account_digest)

    after, appearance = client_cache.position_in(cookie, tag), export.appearance(answers)
    async for batch, decisions in visible_entries(export, directory, after, is_counted=True):
        looks, found = await appearance.looks(answers, decisions), []
        acls = {
            subject: await appearance.acl(answers, subject)
            for subject, decision in decisions.items()
            if with_acls and decision.holds(rights.READ_CONTROL)
        }
        for entry in batch:
            name, subject = entry.name, entry.subject
            if entry.is_directory:
                stat = _subdirectory_stat(
                    gate, answers, directory.located.child(entry), looks[subject]
                )
            else:
                stat = export.stat(entry, looks[subject], scope.is_uncacheable(name), gate.view)
            cookie = client_cache.make_cookie(entry.position, tag)
            found.append(DirEntry(cookie, name, stat, acls.get(subject)))
        yield found


def _subdirectory_stat(
    gate: AccessContext, answers: PolicyCache, directory: ResolvedPath, looks: UnixAttributes
) -> Stat:
    """What GETATTR would say, without starting a watch or taking a turn."""
    export, varies = gate.export, scope_in(answers, directory).listings_vary
    stat = export.stat(directory.entry, looks, varies, gate.view)
    turn = export.turns.current(gate.cache, directory.record.number) if varies else 0
    stat.change = directory_change_attribute(
        stat, answers, export.store.cached_version(directory), turn
    )
    return stat
