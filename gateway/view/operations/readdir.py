"""Listing a directory as a user, without the entries that the policy has decided to hide."""

import asyncio
import bisect
from collections.abc import AsyncGenerator, Sequence

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.metrics import counts
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import Decision, FileSecurity
from gateway.store.entries import Entry, ResolvedPath
from gateway.view.exports import client_cache
from gateway.view.exports.access import (
    AccessContext,
    FileAccess,
    is_uncacheable_by_policy,
    listings_vary,
    scope_in,
)
from gateway.view.exports.client_cache import directory_change_attribute
from gateway.view.exports.export import Export
from gateway.view.exports.unix_attributes import UnixAttributes
from gateway.view.interface.node import DirEntry, Stat

_BATCH = 256


async def listed_entries(
    export: Export, directory: FileAccess, after: int, is_counted: bool = False
) -> AsyncGenerator[tuple[Sequence[Entry], dict[FileSecurity, Decision]], None]:
    """Yield the entries past a position that the user is shown, in batches, with their decisions.

    An entry is shown if its decision is `listed`, which `policy/engine/evaluator.py` decides, and
    the server lists it for the actor.
    """
    if not (directory.decision.readable and await directory.is_confirmed(rights.LIST)):
        raise FileError(Fault.DENIED)
    if not directory.may_list:
        return
    everything = await export.store.listing(directory.resolved)
    first = bisect.bisect_right(everything, after, key=lambda entry: entry.position)
    # For the metric alone, which must count each hidden entry once. Batches begin at fixed indexes,
    # and the READDIR before this one has counted up to the batch with the next listed entry.
    was_seen = after > 0
    for start in range(first - first % _BATCH, len(everything), _BATCH):
        batch = everything[max(start, first) : start + _BATCH]
        listed, shown = await _allowed(directory, batch)
        listed = await directory.confirmations.listed(directory.actor, directory.resolved, listed)
        hidden = directory.confirmations.hidden_in(directory.actor, directory.resolved)
        if hidden and any(one.name in hidden and one.hidden() is not one for one in listed):
            own = [entry.hidden() if entry.name in hidden else entry for entry in listed]
            listed, shown = await _allowed(directory, own)
        if is_counted and not was_seen:
            counts.entries_hidden += len(batch) - len(listed)
        was_seen = was_seen and not listed
        yield listed, shown
        await asyncio.sleep(0)  # A long run of hidden entries must not hold up other users.


async def _allowed(
    directory: FileAccess, entries: Sequence[Entry]
) -> tuple[Sequence[Entry], dict[FileSecurity, Decision]]:
    """Return the entries that the policy lets a listing show, with their decisions."""
    policy, securities = directory.policy, [entry.security for entry in entries]
    scope = scope_in(policy, directory.resolved)
    decisions = await policy.decisions(directory.user_token, securities, scope)
    shown = {security: decision for security, decision in decisions.items() if decision.listed}
    allowed = [entry for entry in entries if entry.security in shown]
    if links := [one for one in entries if one.info.is_by_symlink and one.security not in shown]:
        allowed += await _listed_links(directory, links)
        allowed.sort(key=lambda entry: entry.position)
        shown = {entry.security: decisions[entry.security] for entry in allowed}
    return allowed, shown


async def _listed_links(directory: FileAccess, links: Sequence[Entry]) -> list[Entry]:
    children = [await directory.for_path(directory.resolved.child(link)) for link in links]
    return [child.resolved.entry for child in children if await child.is_listed()]


async def read_directory(
    context: AccessContext, directory: FileAccess, cookie: int, with_acls: bool
) -> AsyncGenerator[list[DirEntry], None]:
    """Yield the user's entries after a cookie, in batches, each with its cookie and attributes."""
    export, policy = context.export, directory.policy
    scope = scope_in(policy, directory.resolved)
    tag = client_cache.NO_TAG
    if listings_vary(export, policy, directory.resolved):
        tag = client_cache.cookie_tag(directory.user_token.account_digest)

    after = client_cache.position_in(cookie, tag)
    mapper = export.mapper(policy)
    async for batch, decisions in listed_entries(export, directory, after, is_counted=True):
        unix_attributes = await mapper.unix_attributes(policy, decisions)
        found = []
        acls = {
            security: await mapper.acl(policy, security)
            for security, decision in decisions.items()
            if with_acls and decision.holds(rights.READ_CONTROL)
        }
        for entry in batch:
            name, security = entry.name, entry.security
            if entry.is_directory:
                if await context.is_snapshot_store(directory, entry):
                    continue
                stat = _subdirectory_stat(
                    context, policy, directory.resolved.child(entry), unix_attributes[security]
                )
            else:
                stat = export.stat(
                    entry, unix_attributes[security], scope.is_uncacheable(name), context.view
                )
            cookie = client_cache.make_cookie(entry.position, tag)
            acl = acls.get(security)
            if acl is not None and not await directory.confirmations.grants(
                directory.actor, directory.resolved.child(entry), rights.READ_CONTROL
            ):
                acl = None
            found.append(DirEntry(cookie, name, stat, acl))
        yield found


def _subdirectory_stat(
    context: AccessContext,
    policy: PolicyCache,
    directory: ResolvedPath,
    unix_attributes: UnixAttributes,
) -> Stat:
    """Return what GETATTR would, without starting a watch or noting the user."""
    export = context.export
    is_uncacheable = is_uncacheable_by_policy(policy, directory)
    stat = export.stat(directory.entry, unix_attributes, is_uncacheable, context.view)
    last_user = (
        export.last_users.current(context.client_cache_key, directory.record.number)
        if listings_vary(export, policy, directory)
        else 0
    )
    stat.change = directory_change_attribute(
        stat, policy, export.store.cached_listing_version(directory), last_user
    )
    return stat
