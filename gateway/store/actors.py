"""Whose SMB session does the work for a caller: the service account's, or the user's own."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gateway.acl import rights
from gateway.auth.context import Impersonator
from gateway.auth.delegation import Delegation
from gateway.auth.private_realm import PrivateRealm
from gateway.config.credentials import Credentials
from gateway.config.schema import ExportConfig
from gateway.smb import files
from gateway.smb.transport.connector import Admit, TreeConnector
from gateway.smb.transport.tree import Target, Tree
from gateway.smb.transport.user_sessions import Account, UserSessions

__all__ = ["Account", "Actor", "Actors", "ShareAccess", "impersonator_of"]


class ShareAccess(NamedTuple):
    """What a share makes of an account."""

    # The MaximalAccess of a TREE_CONNECT. 0 if that is refused.
    most: int = 0
    # As for those in `admin users`.
    is_root: bool = False


class Actor(Protocol):
    """An account in whose SMB sessions requests are made. Two for the same account are equal."""

    @property
    def is_service(self) -> bool:
        """Whether it is the service account, which the server refuses nothing."""

    def __hash__(self) -> int: ...

    async def tree(self) -> Tree:
        """Return the tree connect for names and metadata."""

    async def data_tree(self) -> Tree:
        """Return the one for open files, which is on another connection.

        Samba limits open files by connection, and renames no directory on the connection that
        holds something below it.
        """

    async def share_access(self) -> ShareAccess:
        """Return what the share allows now, by a new TREE_CONNECT."""

    def holding_files(self) -> AbstractContextManager[object]:
        """Keep the session of `data_tree` from being ended as idle."""


@dataclass(frozen=True, slots=True)
class _ServiceActor:
    """The `Actor` of the service account."""

    connector: TreeConnector
    data_connector: TreeConnector
    is_service = True

    async def tree(self) -> Tree:
        return await self.connector.tree()

    async def data_tree(self) -> Tree:
        return await self.data_connector.tree()

    async def share_access(self) -> ShareAccess:
        return ShareAccess(rights.ALL)

    def holding_files(self) -> AbstractContextManager[object]:
        return nullcontext()


@dataclass(frozen=True, slots=True)
class _UserActor:
    """The `Actor` of one user."""

    account: Account
    share: str
    pool: UserSessions
    data_pool: UserSessions
    is_service = False

    async def tree(self) -> Tree:
        return await self.pool.tree(self.account, self.share)

    async def data_tree(self) -> Tree:
        return await self.data_pool.tree(self.account, self.share)

    async def share_access(self) -> ShareAccess:
        tree = await (await self.tree()).sibling(self.share)
        try:
            return ShareAccess(tree.maximal_access, bool(await files.acts_as_root(tree)))
        finally:
            await tree.disconnect()

    def holding_files(self) -> AbstractContextManager[object]:
        return self.data_pool.holding(self.account)


class Actors:
    """One export's actors. With `act_as = "service"` there is only one."""

    def __init__(self, connector: TreeConnector, data_connector: TreeConnector, admit: Admit):
        self.service: Actor = _ServiceActor(connector, data_connector)
        self._admit = admit
        self._share = connector.target.share
        self._acts_as_user = False
        self._pools: tuple[UserSessions, ...] = ()

    def configure(self, export: ExportConfig, credentials: Credentials) -> None:
        """Put settings into force. Files that are open stay with the actors that opened them."""
        self._acts_as_user = export.act_as == "user"
        if not self._acts_as_user:
            return
        target = Target.of_users(export, credentials)
        impersonator = impersonator_of(export, credentials)
        self._pools = self._pools or tuple(
            UserSessions(target, impersonator, admit=self._admit) for _ in ("names", "data")
        )
        for pool in self._pools:
            pool.redirect(target, impersonator)

    def of(self, account: Callable[[], Account]) -> Actor:
        """Return the actor for a caller. Their account is asked for only if it is needed."""
        if not self._acts_as_user:
            return self.service
        return _UserActor(account(), self._share, *self._pools)

    async def end_session(self, account: Account, session: int) -> None:
        """End a session that another gateway has left. Only the same user can."""
        if self._pools:
            await self._pools[0].end_orphan(account, session)

    async def close(self) -> None:
        for pool in self._pools:
            await pool.aclose()


def impersonator_of(export: ExportConfig, credentials: Credentials) -> Impersonator:
    return PrivateRealm(export.ticket_key) if export.ticket_key else Delegation(credentials)
