"""A session that outlasts the tickets that it was made with (MS-SMB2 3.2.4.2.3.1, 3.2.5.1.6)."""

import asyncio
import logging
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress

from gateway.auth.ticket import Ticket
from gateway.smb.status import DisconnectedError, NtStatus, SmbError, StatusError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.protection import SessionKeys
from gateway.smb.transport.session_setup import InitialToken, NoTicketError, Prepare, sign_in_again
from gateway.smb.wire.header import Command, Reply, Request
from gateway.smb.wire.requests import PREVIOUS

log = logging.getLogger(__name__)

_EXPIRED = int(NtStatus.NETWORK_SESSION_EXPIRED)
_LOGOFF = Request(Command.LOGOFF, struct.pack("<H2x", 4))
_MAX_RESENDS = 3
_DRAIN_SECONDS = 2
_LEAST_PAUSE_SECONDS, _MOST_PAUSE_SECONDS = 0.5, 60


class Session:
    """An SMB2 session, which signs in again before its Kerberos ticket ends."""

    def __init__(
        self,
        connection: Connection,
        keys: SessionKeys,
        prepare: Prepare,
        ticket: Ticket | None,
        name: str,
        is_shared: bool = False,
    ) -> None:
        """`name` is for the log. With `is_shared` the connection is to outlast the session."""
        self.connection = connection
        self.keys = keys
        self.prepare = prepare
        # Done once its handles and locks are gone.
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._name = name
        self._is_shared = is_shared
        self._logging_off: asyncio.Task[None] | None = None
        self._ticket = ticket
        self._renewals = 0
        self._in_flight = 0
        self._drained = asyncio.Event()
        self._expired = asyncio.Event()
        # A server fails whatever comes in the middle of a sign-in.
        self._ready = asyncio.Event()
        self._ready.set()
        self._keeper = asyncio.create_task(self._stay_signed_in())
        connection.closed.add_done_callback(self._closed)

    @property
    def is_open(self) -> bool:
        return self.connection.is_open and not self.keys.is_ended

    def end(self, failure: SmbError | None = None) -> None:
        """Close all that is open in it, by SMB2 LOGOFF or else with its connection."""
        if not self._is_shared:
            self.connection.close(failure)
        elif self.is_open:
            self.keys.is_ended = True
            self.connection.closed.remove_done_callback(self._closed)
            self._closed()
            self._logging_off = asyncio.create_task(self._log_off())

    @property
    def is_logged_off(self) -> bool:
        """Whether `end` has sent its LOGOFF."""
        return self._logging_off is not None and self._logging_off.done()

    async def wait_ended(self) -> None:
        """After `end`, wait until the server has closed the session's handles."""
        if self._logging_off:
            await asyncio.wait([self._logging_off])

    async def call(
        self, chain: Sequence[Request], tree_id: int, on_accepted: Callable[[], None] | None = None
    ) -> list[Reply]:
        """As `Connection.call`. What the session's expiry has failed is sent again."""
        done: list[Reply] = []
        weight = on_accepted is None  # Nobody waits for a watch to end.
        for _ in range(1 + _MAX_RESENDS):
            while not self._ready.is_set() and self.is_open:
                await self._ready.wait()
            if self.keys.is_ended:
                raise DisconnectedError("the session has ended")
            renewals = self._renewals
            self._in_flight += weight
            try:
                replies = await self.connection.call(self.keys, chain, tree_id, on_accepted)
            finally:
                self._in_flight -= weight
                if not self._in_flight:
                    self._drained.set()
            if replies[-1].status != _EXPIRED:
                return done + replies
            # An unlock still works in an expired session, and must not be repeated.
            count = [reply.status for reply in replies].index(_EXPIRED)
            done = done + replies[:count]
            chain = chain[count:]
            if count and chain[0].body.count(PREVIOUS):  # Its handle came from the part before.
                break
            if renewals == self._renewals:
                self._ready.clear()
                self._expired.set()
        self.end(failure := DisconnectedError("the server ended the session"))
        raise failure

    def _closed(self, _: object = None) -> None:
        if not self.ended.done():
            self.ended.set_result(None)
        self._keeper.cancel()
        self._ready.set()

    async def _log_off(self) -> None:
        with suppress(SmbError):  # As every request of an ended session does, whatever its reply.
            await self.connection.call(self.keys, [_LOGOFF])
        while self._in_flight:  # Their replies may be encrypted.
            self._drained.clear()
            await self._drained.wait()
        del self.connection.sessions[self.keys.id]

    async def _stay_signed_in(self) -> None:
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._pause()):
                        await self._expired.wait()
                if initial := await self._next_initial_token():
                    await self._renew(initial)
        except SmbError as error:
            log.warning("cannot renew a session %s: %s", self._name, error)
            self.end(DisconnectedError(f"the session has ended: {error}"))

    def _pause(self) -> float | None:
        if self._ticket is None:
            return None
        pause = self._ticket.seconds_until_due
        if pause <= 0:
            left = self._ticket.seconds_left
            pause = left / 10 if left > 0 else _MOST_PAUSE_SECONDS
        return min(max(pause, _LEAST_PAUSE_SECONDS), _MOST_PAUSE_SECONDS)

    async def _next_initial_token(self) -> InitialToken | None:
        """Return the token for a new sign-in.

        None while there is no better ticket than the present.
        """
        if self._expired.is_set():
            if self._ticket:
                self._ticket.discard()
            return await self.prepare()
        if self._ticket and self._ticket.seconds_until_due <= 0:
            with suppress(NoTicketError):
                initial = await self.prepare()
                return None if initial.context.ticket is self._ticket else initial
        return None

    async def _renew(self, initial: InitialToken) -> None:
        self._ready.clear()
        if self._in_flight:
            self._drained.clear()
            with suppress(TimeoutError):  # An open can wait long for another user's oplock.
                async with asyncio.timeout(_DRAIN_SECONDS):
                    await self._drained.wait()
        try:
            await sign_in_again(self.connection, self.keys, initial)
        except StatusError:
            # The server has dropped the keys, and would hang up on a LOGOFF encrypted with them.
            self.keys.encrypting = False
            raise
        self._ticket = initial.context.ticket
        self._renewals += 1
        self._expired.clear()
        self._ready.set()
