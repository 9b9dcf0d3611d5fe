"""Whose SMB session does the work for a caller: the service account's, or the user's own."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Final, NamedTuple, Protocol

from gateway.acl import rights
from gateway.auth.anonymous import Anonymous
from gateway.auth.context import Impersonator
from gateway.auth.delegation import Delegation
from gateway.auth.private_realm import PrivateRealm
from gateway.config.credentials import Credentials
from gateway.config.schema import ExportConfig
from gateway.smb import files
from gateway.smb.transport.connector import Admit, Connector, TreeConnector
from gateway.smb.transport.session_setup import UserRefusedError
from gateway.smb.transport.tree import Target, Tree
from gateway.smb.transport.user_sessions import Account, NoSuchShareError, PoolLimits, UserSessions

__all__ = ["GUEST", "Account", "Actor", "Actors", "ShareAccess", "ShareActors", "impersonator_of"]


async def _never_refused(_: str) -> str:
    return ""


# No account can have this name, so none is taken for it in the records of sessions.
GUEST: Final = Account("guest", "<guest>", _never_refused)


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
class _UserConnector:
    """The `Connector` of one user's session in a pool."""

    account: Account
    share: str
    pool: UserSessions
    # Whether the share is theirs alone, so that it is no outage if the server has none.
    is_own_share: bool = False

    @property
    def target(self) -> Target:
        return self.pool.target

    async def tree(self) -> Tree:
        try:
            return await self.pool.tree(self.account, self.share)
        except NoSuchShareError as error:
            if self.is_own_share:
                raise UserRefusedError(f"{self.account.name} has no folder: {error}") from None
            raise


@dataclass(frozen=True, slots=True)
class _UserActor:
    """The `Actor` of one user."""

    connector: _UserConnector
    data_connector: _UserConnector
    is_service = False

    async def tree(self) -> Tree:
        return await self.connector.tree()

    async def data_tree(self) -> Tree:
        return await self.data_connector.tree()

    async def share_access(self) -> ShareAccess:
        tree = await (await self.tree()).sibling(self.connector.share)
        try:
            return ShareAccess(tree.maximal_access, bool(await files.acts_as_root(tree)))
        finally:
            await tree.disconnect()

    def holding_files(self) -> AbstractContextManager[object]:
        return self.data_connector.pool.holding(self.data_connector.account)


class Actors(Protocol):
    """The actors of one store."""

    @property
    def service(self) -> Actor:
        """Who fills the cache, and makes administrators' changes."""

    def of(self, account: Callable[[], Account]) -> Actor:
        """Return the actor for a caller. Their account is asked for only if it is needed."""


@dataclass(frozen=True, slots=True)
class OwnerAlone:
    """The `Actors` of a home folder, in which no session works but its owner's."""

    service: Actor
    connector: Connector
    watch_connector: Connector

    def of(self, account: Callable[[], Account]) -> Actor:
        return self.service


class ShareActors:
    """The `Actors` of an export. With `act_as = "service"` there is only one."""

    def __init__(self, connector: TreeConnector, data_connector: TreeConnector, admit: Admit):
        self.service: Actor = _ServiceActor(connector, data_connector)
        self._admit = admit
        self._share = connector.target.share
        self._acts_as_user = False
        # For names, for open files, and for the watches in home folders.
        self._pools: list[UserSessions] = []
        # What a guest is sent is not signed, so they share no connection with users.
        self._guest_pools: list[UserSessions] = []

    def configure(self, export: ExportConfig, credentials: Credentials, idle: float) -> None:
        """Put settings into force. Files that are open stay with the actors that opened them."""
        self._acts_as_user = export.act_as == "user"
        if not self._acts_as_user:
            return
        target, limits = Target.of_users(export, credentials), PoolLimits(idle_seconds=idle)
        for pools, count, impersonator in (
            (self._pools, 3 if export.per_user else 2, impersonator_of(export, credentials)),
            (self._guest_pools, 2 if export.guests else 0, Anonymous()),
        ):
            while len(pools) < count:
                pools.append(UserSessions(target, impersonator, limits, self._admit))
            for pool in pools:
                pool.redirect(target, impersonator)

    def of(self, account: Callable[[], Account]) -> Actor:
        if not self._acts_as_user:
            return self.service
        user = account()
        names, data, *_ = self._guest_pools if user is GUEST else self._pools
        return _UserActor(
            _UserConnector(user, self._share, names), _UserConnector(user, self._share, data)
        )

    def of_home(self, owner: Account) -> OwnerAlone:
        names, data, watches = (_UserConnector(owner, self._share, p, True) for p in self._pools)
        return OwnerAlone(_UserActor(names, data), names, watches)

    async def end_session(self, account: Account, session: int) -> None:
        """End a session that another gateway has left. Only the same user can."""
        if self._pools:
            await self._pools[0].end_orphan(account, session)

    async def close(self) -> None:
        for pool in (*self._pools, *self._guest_pools):
            await pool.aclose()


def impersonator_of(export: ExportConfig, credentials: Credentials) -> Impersonator:
    return PrivateRealm(export.ticket_key) if export.ticket_key else Delegation(credentials)
