"""Reaching a file as a user. Every operation starts here, whatever came before it."""

from collections.abc import Hashable
from contextlib import aclosing
from dataclasses import dataclass

from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.config.clients import Options
from gateway.database.records import FileRecord
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.rules import Scope
from gateway.policy.model.values import ANONYMOUS, Decision, UserToken
from gateway.store.entries import ResolvedPath
from gateway.view.exports.export import Export
from gateway.view.interface.caller import SHARED, Caller, squash


@dataclass(slots=True)
class FileAccess:
    """A file that the user can get to, and what they may do there."""

    located: ResolvedPath
    decision: Decision
    identity: UserToken
    answers: PolicyCache

    @classmethod
    async def at(
        cls, located: ResolvedPath, identity: UserToken, answers: PolicyCache
    ) -> "FileAccess":
        """The way there must have been checked already."""
        scope = scope_in(answers, located.parent)
        decision = await answers.decision(identity, located.entry.subject, scope)
        return cls(located, decision, identity, answers)

    @property
    def may_list(self) -> bool:
        """With mode r-- Samba can stat no entry, and so lists none."""
        return self.decision.readable and self.decision.passable

    async def beside(self, located: ResolvedPath) -> "FileAccess":
        return await self.at(located, self.identity, self.answers)

    async def require_visible(self) -> None:
        if self.decision.visible or self.located.parent is None:
            return
        # What a listing shows anyway is no secret.
        if self.decision.listed and (await self.beside(self.located.parent)).decision.readable:
            return
        # Never NOT_FOUND: the client would cache that for all its users, the owner included.
        raise FileError(Fault.DENIED)

    def require(self, wanted: int, otherwise: Fault = Fault.DENIED) -> None:
        if not self.decision.holds(wanted):
            raise FileError(otherwise)


class AccessContext:
    """One caller at one export, in one view. There is none for a flavor that it does not take."""

    def __init__(self, export: Export, caller: Caller, view: int) -> None:
        self.export = export
        self.config = export.config
        self.caller = caller
        self.view = view
        self.options: Options = export.admit(caller)
        self.user = squash(caller.user, self.options)
        if not export.is_offered(caller, view):
            raise FileError(Fault.STALE if view == SHARED else Fault.DENIED)

    @property
    def cache(self) -> tuple[int, int]:
        """The same for callers who share a client's cached listings."""
        return self.caller.machine, self.view

    async def reach(self, record: FileRecord) -> FileAccess:
        answers, store = self.export.answers(), self.export.store
        identity = await answers.identity(self.user) if self.user else ANONYMOUS
        is_root = record is store.root_record
        if identity.is_anonymous and not is_root:
            raise FileError(Fault.DENIED)
        located = await retry_if_changed(lambda: store.locate(record))
        if self.export.is_posix and not await may_traverse(located, identity, answers):
            if is_root:  # Whoever mounts must be able to stat it, though nothing more.
                return FileAccess(located, Decision(), identity, answers)
            located = await self._another_way(record, identity, answers)
        return await FileAccess.at(located, identity, answers)

    def key_of(self, directory: ResolvedPath, name: str) -> Hashable:
        """This caller's dealings with a name."""
        return self.cache, self.user, directory.place_of(name)

    async def occupant(self, directory: ResolvedPath, name: str) -> ResolvedPath | None:
        """Asked afresh, since a name that is free leaves nothing to hold and compare."""
        try:
            return await self.export.store.lookup(directory, name, afresh=True)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return None

    def require_writable(self) -> None:
        if not self.options.writable:
            raise FileError(Fault.READ_ONLY)

    async def _another_way(
        self, record: FileRecord, identity: UserToken, answers: PolicyCache
    ) -> ResolvedPath:
        """A hard link in one user's closed folder must not shut others out of theirs."""
        async with aclosing(self.export.store.places(record)) as places:
            async for located in places:
                if await may_traverse(located, identity, answers):
                    return located
        raise FileError(Fault.DENIED)


def scope_in(answers: PolicyCache, directory: ResolvedPath | None) -> Scope:
    """None is what holds an export's root."""
    return answers.scopes.at(directory.trail() if directory else ())


def is_uncacheable_by_policy(answers: PolicyCache, located: ResolvedPath) -> bool:
    """Attribute 88 of a directory or 87 of a file, whatever the entry's own mark says."""
    if located.entry.is_directory:
        return scope_in(answers, located).listings_vary
    return scope_in(answers, located.parent).is_uncacheable(located.entry.name)


async def may_traverse(located: ResolvedPath, identity: UserToken, answers: PolicyCache) -> bool:
    """No rule bears on passing."""
    decisions = await answers.decisions(identity, located.gates(), answers.scopes.plain)
    return all(decision.passable for decision in decisions.values())
