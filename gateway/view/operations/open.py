"""Opening a file as a user."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.database.records import FileRecord
from gateway.policy.model.values import Decision
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.open_files.open_file import READ, WRITE
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.export import Export
from gateway.view.exports.unix_attributes import UnixAttributes
from gateway.view.interface.node import Stat, require_file
from gateway.view.operations.authorized_open import OPEN_TO_ALL, AuthorizedFileOpen


async def open_file(
    gate: AccessContext, record: FileRecord, access: int, deny: int, was_open: bool = False
) -> AuthorizedFileOpen:
    require_file(record.kind)
    if access & WRITE:
        gate.require_writable()

    async def require(reached: FileAccess) -> None:
        decision, answers = reached.decision, reached.answers
        # A file that was made read-only stays open for writing. Its owner could make it writable.
        if was_open and decision.owned and decision.holds(rights.WRITE_DAC):
            decision = await answers.decision(reached.identity, OPEN_TO_ALL, answers.scopes.plain)
        _require_access(decision, access)

    async def attempt() -> AuthorizedFileOpen:
        # Checked before, since even opening can break a lease or recall a file from tape.
        reached = await gate.reach(record)
        await require(reached)
        grant, entry = await _acquire(gate, reached.located, access, deny)
        try:
            # And after, against the descriptor of the very file that the handle leads to.
            await require(await reached.beside(replace(reached.located, entry=entry)))
        except BaseException:
            await grant.close()
            raise
        return grant

    return await retry_if_changed(attempt)


async def open_new(
    gate: AccessContext, located: ResolvedPath, access: int, deny: int
) -> AuthorizedFileOpen:
    """Its creator needs no rights, but only while it has the descriptor that it was made with."""
    grant, entry = await _acquire(gate, located, access, deny, is_new=True)
    try:
        if entry.subject != located.entry.subject:
            reached = await gate.reach(located.record)
            _require_access((await reached.beside(replace(located, entry=entry))).decision, access)
    except BaseException:
        await grant.close()
        raise
    return grant


async def _acquire(
    gate: AccessContext, located: ResolvedPath, access: int, deny: int, is_new: bool = False
) -> tuple[AuthorizedFileOpen, Entry]:
    """Checks nothing."""
    check = partial(_require_may_recall, gate.export)
    try:
        use, entry = await gate.export.store.opens.acquire(located, access, deny, is_new, check)
    except FileError as error:
        located.suspect()
        if error.fault is Fault.NOT_FOUND:  # It has just been moved.
            raise FileError(Fault.CHANGED) from error
        raise
    return AuthorizedFileOpen(gate, use), entry


async def _require_may_recall(export: Export, located: ResolvedPath, entry: Entry) -> None:
    """Refuse an offline file if a rule on any directory that it is linked in denies recalls."""
    assert located.parent
    folders = [located.parent]
    if entry.info.links > 1 and entry.info.attributes & dos.OFFLINE:
        folders += (folder for folder, _ in await export.store.last_places(entry.record))
    for folder in folders:
        if not await export.answers().may_recall(entry.subject, folder.trail()):
            raise FileError(Fault.DENIED, "the file is offline")


async def stat_if_open(gate: AccessContext, record: FileRecord, refusal: FileError) -> Stat:
    """As over SMB, whoever has a file open may stat it, whatever became of its name or ACL."""
    export = gate.export
    if (record, gate.user) not in export.holders:
        raise refusal
    entry = await export.store.opens.inspect(record)
    return await export.describe(export.answers(), entry, view=gate.view)


async def access_even_if_unlinked(gate: AccessContext, record: FileRecord) -> FileAccess:
    """A file that has lost its last name is still there for whoever has it open."""
    try:
        return await gate.reach(record)
    except FileError as error:
        export = gate.export
        if not (error.fault is Fault.STALE and gate.user and (record, gate.user) in export.holders):
            raise
        entry, answers = await export.store.opens.inspect(record), export.answers()
        if entry.info.links:  # It has only left the export.
            raise
    return await FileAccess.at(
        ResolvedPath(entry, None, ""), await answers.identity(gate.user), answers
    )


def remember_stat(gate: AccessContext, record: FileRecord, stat: Stat, by_policy: bool) -> None:
    if (holder := (record, gate.user)) in gate.export.holders:
        looks = UnixAttributes(stat.mode, stat.uid, stat.owner, stat.gid, stat.group)
        gate.export.shown[holder] = looks, by_policy


async def stat_in_outage(gate: AccessContext, record: FileRecord, outage: FileError) -> Stat:
    """An open file needs no policy service, not even for the GETATTR that precedes a CLOSE."""
    export = gate.export
    if shown := export.shown.get((record, gate.user)):
        with suppress(FileError):
            return export.stat(await export.store.opens.inspect(record), *shown, gate.view)
    raise outage


def _require_access(decision: Decision, access: int) -> None:
    needed = {
        READ: decision.readable,
        WRITE: decision.writable,
        READ | WRITE: decision.is_updatable,
    }
    if not needed[access]:
        raise FileError(Fault.DENIED)
