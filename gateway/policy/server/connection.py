"""The policy service's connection to one SMB server, which all exports of that server share."""

from typing import NamedTuple

from cachetools import TTLCache

from gateway.common.users import User
from gateway.config.reloading import Plan
from gateway.policy.accounts.resolver import AccountResolver
from gateway.policy.model.values import UserToken
from gateway.smb.dcerpc.pipes import PipeWorker
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target


class RecentToken(NamedTuple):
    """A token that the server's other exports can use too, since a look-up is slow."""

    user_token: UserToken
    asked_at: float
    given_for: set[str]


class ServerConnection:
    """A session on IPC$, with the threads that look up accounts and shares in it."""

    def __init__(self, plan: Plan, target: Target) -> None:
        self.connector = TreeConnector(target)
        self.worker = PipeWorker(self.connector)
        # Its own, or a queue of look-ups could let the shares' settings expire for everyone.
        self.share_worker = PipeWorker(self.connector)
        identity, max_age = plan.config.identity, plan.config.cache.max_age_seconds
        # For so long users' tokens share some answers, and each token lasts that much less.
        self.shared_seconds = min(max_age / 10, 3)
        self.accounts = AccountResolver(
            self.worker, target, identity, plan.id_table, self.shared_seconds
        )
        self.share_accounts = AccountResolver(self.share_worker, target, identity, plan.id_table)
        self._token_seconds = max_age / 2
        self.forget_tokens()

    def forget_tokens(self) -> None:
        """Begin a new cache, which no look-up that has already begun can reach."""
        self.tokens: TTLCache[User, RecentToken] = TTLCache(16384, self._token_seconds)
        self.accounts.forget()

    async def close(self) -> None:
        self.connector.close()
        await self.worker.close()
        await self.share_worker.close()
        self.accounts.close()
        self.share_accounts.close()
