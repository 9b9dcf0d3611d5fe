"""The pool of users' SMB sessions, for tests that know users by name alone."""

from contextlib import asynccontextmanager

from gateway.smb.transport.user_sessions import Account, UserSessions


class Pool:
    def __init__(self, target, impersonator, is_enabled, limits):
        self._sessions = UserSessions(target, impersonator, limits)
        self._is_enabled = is_enabled
        self.close = self._sessions.aclose

    @asynccontextmanager
    async def tree(self, name, share):
        """The user's tree connect, whose session is not idle meanwhile."""

        async def refusal(_):
            return "" if await self._is_enabled(name) else "the account is not enabled"

        account = Account(name, name, refusal)
        with self._sessions.holding(account):
            yield await self._sessions.tree(account, share)
