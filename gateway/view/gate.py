"""Reaching a file as a user. Every operation starts here, whatever came before it."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from dataclasses import dataclass
from typing import TypeVar

from gateway.common.errors import Fault, FileError
from gateway.config.clients import Options
from gateway.database.records import FileRecord
from gateway.policy.answers import Answers
from gateway.policy.values import ANONYMOUS, Decision, Identity
from gateway.store.entries import Located
from gateway.view.caller import Caller, squash
from gateway.view.export import Export

T = TypeVar("T")

_ATTEMPTS = 3


@dataclass(slots=True)
class Reached:
    """A file that the user can get to, and what they may do there."""

    located: Located
    decision: Decision
    identity: Identity
    answers: Answers

    async def beside(self, located: Located) -> "Reached":
        """The same user at another file, to which the way has already been checked."""
        decision = await self.answers.decision(self.identity, located.entry.subject)
        return Reached(located, decision, self.identity, self.answers)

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


class Gate:
    """One caller at one export."""

    def __init__(self, export: Export, caller: Caller) -> None:
        self.export = export
        self.caller = caller
        self.options: Options = export.admit(caller.peer)
        self.user = squash(caller.user, self.options)

    async def reach(self, record: FileRecord) -> Reached:
        answers, store = self.export.answers(), self.export.store
        identity = await answers.identity(self.user.uid, self.user.gids) if self.user else ANONYMOUS
        is_root = record is store.root_record
        if identity.is_anonymous and not is_root:
            raise FileError(Fault.DENIED)
        located = await store.locate(record)
        if self.export.is_posix and not await _can_pass(located, identity, answers):
            if is_root:  # Whoever mounts must be able to stat it, though nothing more.
                return Reached(located, Decision(), identity, answers)
            located = await self._another_way(record, identity, answers)
        decision = await answers.decision(identity, located.entry.subject)
        return Reached(located, decision, identity, answers)

    def require_writable(self) -> None:
        if not self.options.writable:
            raise FileError(Fault.READ_ONLY)

    async def _another_way(
        self, record: FileRecord, identity: Identity, answers: Answers
    ) -> Located:
        """A hard link in one user's closed folder must not shut others out of theirs."""
        async with aclosing(self.export.store.places(record)) as places:
            async for located in places:
                if await _can_pass(located, identity, answers):
                    return located
        raise FileError(Fault.DENIED)


async def _can_pass(located: Located, identity: Identity, answers: Answers) -> bool:
    decisions = await answers.decisions(identity, located.gates())
    return all(decision.passable for decision in decisions.values())


async def persistently(attempt: Callable[[], Awaitable[T]]) -> T:
    """Check and act again, for as long as the file changes between the two."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return await attempt()
        except FileError as error:
            if error.fault is not Fault.CHANGED:
                raise
    return await attempt()
