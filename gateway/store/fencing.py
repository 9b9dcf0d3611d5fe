"""Fencing a gateway that was cut off, by ending its SMB sessions.

Its sessions outlive it, with their locks, and a write that is held up on one could land later. So
each is recorded before it is used. A successor ends it by naming it as PreviousSessionId in a
SESSION_SETUP (MS-SMB2 3.3.5.5.3).
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from gateway.common.errors import FileError
from gateway.common.tasks import BackgroundTasks, map_concurrently
from gateway.database.records import SessionRecords
from gateway.smb.status import DisconnectedError
from gateway.smb.transport.session import Session
from gateway.smb.transport.session_setup import UserRefusedError
from gateway.smb.transport.tree import Target, connect
from gateway.store.errors import translated

log = logging.getLogger(__name__)

_ENDS_AT_ONCE = 8


class SessionFencing:
    """Records one export's SMB sessions in the database, and ends those of dead gateways."""

    def __init__(self, target: Target, export: int, records: SessionRecords | None) -> None:
        """Without `records`, as on a gateway that stands alone, it does nothing."""
        self.target = target
        # Ends a user's session, given their name. Whoever knows the accounts sets it.
        self.end_user_session: Callable[[str, int], Awaitable[None]] | None = None
        self._export = export
        self._records = records
        self._sessions: dict[int, Session] = {}
        self._may_have_orphans = True
        self._mutex = asyncio.Lock()
        self.tasks = BackgroundTasks()

    async def admit(self, session: Session, replaced: int, user: str) -> None:
        """Record a new session, in place of the one that it replaced."""
        if self._records:
            self._sessions[session.keys.id] = session
            try:
                await self._records.replace_session(self._export, replaced, session.keys.id, user)
            except FileError as error:
                del self._sessions[session.keys.id]
                raise DisconnectedError(str(error)) from error
            if replaced != session.keys.id:
                self._sessions.pop(replaced, None)
            if user:
                session.ended.add_done_callback(lambda _: self.tasks.start(self._forget(session)))

    def disconnect(self) -> None:
        for session in self._sessions.values():
            session.connection.close()

    async def disown_lost(self) -> None:
        """Mark the sessions that have lost their connections, for another gateway to end."""
        lost = [number for number, session in self._sessions.items() if not session.is_open]
        if lost and self._records:
            await self._records.disown_sessions(self._export, lost)

    def end_orphans(self) -> None:
        async def try_now() -> None:
            with suppress(FileError):
                await self.require_no_orphans()

        self._may_have_orphans = True
        self.tasks.start(try_now())

    async def require_no_orphans(self) -> None:
        """End the sessions that dead gateways have left. Raises if that cannot be done."""
        if not self._records:
            return
        async with self._mutex:
            if self._may_have_orphans:
                self._may_have_orphans = False
                try:
                    await self._end(self._records)
                except BaseException:
                    self._may_have_orphans = True
                    raise

    async def _end(self, records: SessionRecords) -> None:
        async def end(orphan: tuple[int, str]) -> None:
            session, user = orphan
            with translated("a dead gateway's session"):
                if not user:
                    (await connect(self.target, replaces=session)).connection.close()
                elif self.end_user_session:
                    try:
                        await self.end_user_session(user, session)
                    except UserRefusedError as error:  # It ends with its connection, in the end.
                        log.warning("cannot end a dead gateway's session of %r: %s", user, error)
            await records.forget_session(self._export, session)

        await map_concurrently(end, await records.orphaned_sessions(self._export), _ENDS_AT_ONCE)

    async def _forget(self, session: Session) -> None:
        """Forget a user's session once it has been logged off, as an idle one is."""
        await session.wait_ended()
        if session.is_logged_off and self._records and self._sessions.pop(session.keys.id, None):
            with suppress(FileError):  # A successor will try to end it, which does no harm.
                await self._records.forget_session(self._export, session.keys.id)
