"""A session that outlasts the tickets that it was made with (MS-SMB2 3.2.4.2.3.1, 3.2.5.1.6)."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from gateway.auth.ticket import Ticket
from gateway.config.credentials import Credentials
from gateway.smb.status import DisconnectedError, NtStatus, SmbError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.session_setup import InitialToken, NoTicketError, prepare, sign_in_again
from gateway.smb.wire.header import Reply, Request
from gateway.smb.wire.requests import PREVIOUS

log = logging.getLogger(__name__)

_EXPIRED = int(NtStatus.NETWORK_SESSION_EXPIRED)
_MAX_RESENDS = 3
_DRAIN_SECONDS = 2
_LEAST_PAUSE_SECONDS, _MOST_PAUSE_SECONDS = 0.5, 60


class Session:
    """An SMB2 session, which signs in again before its Kerberos ticket ends."""

    def __init__(
        self, connection: Connection, credentials: Credentials, host: str, ticket: Ticket | None
    ) -> None:
        self.connection = connection
        self.credentials = credentials
        self._host = host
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

    async def call(
        self, chain: Sequence[Request], tree_id: int, on_accepted: Callable[[], None] | None = None
    ) -> list[Reply]:
        """As `Connection.call`. What the session's expiry has failed is sent again."""
        done: list[Reply] = []
        weight = on_accepted is None  # Nobody waits for a watch to end.
        for _ in range(1 + _MAX_RESENDS):
            while not self._ready.is_set() and self.connection.is_open:
                await self._ready.wait()
            renewals = self._renewals
            self._in_flight += weight
            try:
                replies = await self.connection.call(chain, tree_id, on_accepted)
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
        self.connection.close(failure := DisconnectedError("the server ended the session"))
        raise failure

    def _closed(self, _: asyncio.Future[None]) -> None:
        self._keeper.cancel()
        self._ready.set()

    async def _stay_signed_in(self) -> None:
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._pause()):
                        await self._expired.wait()
                if initial := await self._next_initial_token():
                    await self._renew(initial)
        except SmbError as error:
            log.warning("cannot renew a session with %s: %s", self._host, error)
            self.connection.close(DisconnectedError(f"the session has ended: {error}"))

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
            return await prepare(self.credentials, self._host)
        if self._ticket and self._ticket.seconds_until_due <= 0:
            with suppress(NoTicketError):
                initial = await prepare(self.credentials, self._host)
                return None if initial.context.ticket is self._ticket else initial
        return None

    async def _renew(self, initial: InitialToken) -> None:
        self._ready.clear()
        if self._in_flight:
            self._drained.clear()
            with suppress(TimeoutError):  # An open can wait long for another user's oplock.
                async with asyncio.timeout(_DRAIN_SECONDS):
                    await self._drained.wait()
        await sign_in_again(self.connection, initial)
        self._ticket = initial.context.ticket
        self._renewals += 1
        self._expired.clear()
        self._ready.set()
