"""A connection to a share that is made again whenever it is lost."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol

from gateway.smb.status import DisconnectedError, NtStatus, SmbError, StatusError, UnreachableError
from gateway.smb.transport.diagnosis import diagnose
from gateway.smb.transport.session import Session
from gateway.smb.transport.session_setup import prepare
from gateway.smb.transport.tree import Target, Tree, connect

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
# Trying a refused password twice a second would soon lock the account.
_RETRY_SIGN_IN_SECONDS = 60
# A refused ticket counts towards no lockout, but each try asks the KDC for another.
_RETRY_TICKET_SECONDS = 2

# Has a say before a session is used. It also gets the id of the one that was replaced, and the name
# of the user whose it is, which is empty for the service account.
Admit = Callable[[Session, int, str], Awaitable[None]]


class Connector(Protocol):
    """Whatever gives a connected `Tree` for one share."""

    @property
    def target(self) -> Target: ...

    async def tree(self) -> Tree: ...


class TreeConnector:
    """Gives a connected `Tree` for one share, and connects again when that has been lost.

    Handles do not outlast their connection. After a failure it pauses before the next try.
    """

    def __init__(self, target: Target, admit: Admit | None = None) -> None:
        self.target = target
        self._admit = admit
        self._tree: Tree | None = None
        self._signed_in_as = target.credentials
        self._connecting = asyncio.Lock()
        self._failure = ""
        self._retry_at = 0.0

    async def start(self) -> Tree:
        """Connect for the first time, when a failure is the administrator's to put right."""
        if self._tree and self._tree.is_open:
            return self._tree
        try:
            self._tree = await self._connect(0)
        except SmbError as error:
            raise diagnose(self.target, error) from error
        return self._tree

    async def tree(self) -> Tree:
        """Return the tree, connecting first if need be. Raises UnreachableError."""
        if self._tree and self._tree.is_open:
            return self._tree
        async with self._connecting:
            if self._tree and self._tree.is_open:
                return self._tree
            if time.monotonic() < self._retry_at:
                raise UnreachableError(self._failure)
            # Left alive, the old session would keep its locks, and a write that is still on its
            # way there could land on top of a later one.
            lost = self._tree.session.keys.id if self._tree else 0
            tried = self.target
            try:
                self._tree = await self._connect(lost)
            except SmbError as error:
                if tried != self.target:  # That says nothing of the new one.
                    raise UnreachableError(str(error)) from error
                self._note_failure(error)
                raise UnreachableError(self._failure) from error
            if self._failure:
                log.info("connected to %s again", self.target.server)
                self._failure = ""
            return self._tree

    def redirect(self, target: Target) -> None:
        """Use another target for later connections.

        The present one is kept wherever that is safe.
        """
        before = self.target
        self.target = target
        if target != before:
            self._retry_at = 0.0
        if not (tree := self._tree):
            return
        session = tree.session
        if target.server != before.server or (target.encrypt and not session.keys.sealer):
            session.end()
        elif target.encrypt:
            session.keys.encrypting = True  # A session that has keys may begin at any request.
        old, new = self._signed_in_as, target.credentials
        # A session can be renewed only as it was made.
        if (new.account, bool(new.keytab)) == (old.account, bool(old.keytab)):
            session.prepare = partial(prepare, new, target.server.host)

    def disconnect(self) -> None:
        if self._tree:
            self._tree.connection.close()

    def close(self) -> None:
        self._failure, self._retry_at = "the gateway is stopping", float("inf")
        self.disconnect()

    async def _connect(self, replaces: int) -> Tree:
        tree = await connect(target := self.target, replaces)
        try:
            if self._admit:
                await self._admit(tree.session, replaces, "")
            if target != self.target or self._retry_at == float("inf"):
                raise DisconnectedError("the export has just been changed or closed")
        except BaseException:
            tree.connection.close()
            raise
        self._signed_in_as = target.credentials
        return tree

    def _note_failure(self, error: SmbError) -> None:
        failure = str(diagnose(self.target, error))
        if failure != self._failure:
            log.warning("%s", failure)
        self._failure = failure
        pause = _RETRY_SECONDS
        if isinstance(error, StatusError) and error.status == NtStatus.LOGON_FAILURE:
            has_keytab = self.target.credentials.keytab
            pause = _RETRY_TICKET_SECONDS if has_keytab else _RETRY_SIGN_IN_SECONDS
        self._retry_at = time.monotonic() + pause
