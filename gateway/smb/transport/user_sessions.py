"""SMB sessions as the users themselves, many to a connection.

A connection for each user would cost Samba a process each. All that a share decides by the user
is decided for each session, so sharing one changes nobody's rights.
"""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from gateway.auth.context import Impersonator
from gateway.common.errors import SetupError, UnavailableError
from gateway.common.tasks import BackgroundTasks, SingleFlight
from gateway.common.text import RateLimitedLog, escape_controls
from gateway.smb.status import (
    DisconnectedError,
    NtStatus,
    ProtocolError,
    SmbError,
    StatusError,
    UnreachableError,
)
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.connector import Admit
from gateway.smb.transport.negotiation import Negotiated, negotiate
from gateway.smb.transport.session import Session
from gateway.smb.transport.session_setup import (
    InitialToken,
    NoTicketError,
    UserRefusedError,
    first_token,
    sign_in,
)
from gateway.smb.transport.tree import (
    CONNECT_SECONDS,
    Target,
    Tree,
    connect_share,
    connecting,
    start_encrypting,
)

_warnings = RateLimitedLog(logging.getLogger(__name__))

# What a server says of an account that it will not take, as against one that it cannot check.
_REFUSALS = (
    NtStatus.ACCESS_DENIED,
    NtStatus.ACCOUNT_DISABLED,
    NtStatus.ACCOUNT_EXPIRED,
    NtStatus.ACCOUNT_LOCKED_OUT,
    NtStatus.ACCOUNT_RESTRICTION,
    NtStatus.LOGON_FAILURE,
)


class NoSuchShareError(DisconnectedError):
    """The server has no such share for the user, or its folder is missing."""


@dataclass(frozen=True, slots=True)
class PoolLimits:
    """The bounds of one pool."""

    sessions: int = 2048
    # smbd limits open files by connection, and serves one connection with one processor.
    sessions_per_connection: int = 64
    idle_seconds: float = 300
    # A session has the groups of its last sign-in, so this is how long it keeps a lost one.
    renew_seconds: float = 300
    # How long a failure is repeated without asking the server again.
    retry_seconds: float = 2


@dataclass(frozen=True, slots=True)
class Account:
    """A user who may be given a session."""

    sid: str
    # Without its domain.
    name: str = field(compare=False)
    # Asked before every ticket, with the name that it would bear: why there may be none, or "".
    # Raises UnavailableError if it cannot tell.
    refusal: Callable[[str], Awaitable[str]] = field(compare=False)


@dataclass(eq=False)
class _SharedConnection:
    """A connection, with the accounts that have or are getting a session on it."""

    connection: Connection
    negotiated: Negotiated
    accounts: set[Account] = field(default_factory=set)


@dataclass(eq=False)
class _User:
    """One account's place in the pool. Its session may have been lost, or not be made yet."""

    account: Account
    session: Session | None = None
    shared: _SharedConnection | None = None
    trees: dict[str, Tree] = field(default_factory=dict)
    # By share: the last failure, and until when it stands.
    failures: dict[str, tuple[SmbError, float]] = field(default_factory=dict)
    holders: int = 0
    used_at: float = field(default_factory=time.monotonic)
    mutex: asyncio.Lock = field(default_factory=asyncio.Lock)


class UserSessions:
    """A bounded pool of users' sessions with one server.

    A session is made at its first use, signs in again with a new ticket every `renew_seconds`, and
    ends when it has been idle. It never falls back on the service account.
    """

    def __init__(
        self,
        target: Target,
        impersonator: Impersonator,
        limits: PoolLimits = PoolLimits(),
        admit: Admit | None = None,
    ) -> None:
        """`target` gives the server, the source address and `encrypt`."""
        self.target = target
        self._impersonator = impersonator
        self._admit = admit
        self._limits = limits
        # The least recently used first.
        self._users: OrderedDict[Account, _User] = OrderedDict()
        self._connections: list[_SharedConnection] = []
        self._connecting = asyncio.Lock()
        self._attempts: SingleFlight[tuple[_User, str], Tree] = SingleFlight()
        self._is_closed = False
        self._tasks = BackgroundTasks()
        self._tasks.start(self._keep_ending_idle())

    async def tree(self, account: Account, share: str) -> Tree:
        """Return the account's tree connect to a share.

        Raises UserRefusedError if the user may have none, and another SmbError if they may later.
        """
        with self.holding(account):
            return await self._tree_of(self._users[account], share)

    async def sign_in(self, account: Account) -> None:
        """Make the account's session, with no share. Raises as `tree` does."""
        user = self._user(account)
        async with user.mutex:
            with _refusing():
                await self._sign_in(user)

    @contextmanager
    def holding(self, account: Account) -> Iterator[None]:
        """Keep the account's session from being idle. Raises SmbError if the pool is full."""
        user = self._user(account)
        user.holders += 1
        try:
            yield
        finally:
            user.holders -= 1
            user.used_at = time.monotonic()

    async def end_orphan(self, account: Account, session: int) -> None:
        """End another gateway's session, by signing in as its user (MS-SMB2 3.3.5.5.3)."""
        initial = await self._prepare(account)
        async with connecting(self.target) as connection:
            with _refusing():
                await sign_in(connection, await negotiate(connection), initial, session)
            connection.close()

    def redirect(self, target: Target, impersonator: Impersonator) -> None:
        """Use new settings from the next sign-in on. Sessions are kept wherever that is safe."""
        before, self.target, self._impersonator = self.target, target, impersonator
        if target.server != before.server:
            for shared in self._connections:
                shared.connection.close()
        for user in self._users.values():
            user.failures.clear()
            if user.session and target.encrypt and user.session.keys.sealer:
                user.session.keys.encrypting = True
            elif user.session and target.encrypt:
                user.session.end()

    async def aclose(self) -> None:
        self._is_closed = True
        for shared in self._connections:
            shared.connection.close()
        await self._tasks.stop()

    def _user(self, account: Account) -> _User:
        if account not in self._users:
            if len(self._users) >= self._limits.sessions:
                if not (idle := next(filter(_is_idle, self._users.values()), None)):
                    raise UnreachableError(f"all {len(self._users)} sessions of users are in use")
                self._remove(idle)
            self._users[account] = _User(account)
        self._users.move_to_end(account)
        self._users[account].account = account  # It may have been renamed.
        return self._users[account]

    async def _tree_of(self, user: _User, share: str) -> Tree:
        if (tree := user.trees.get(share)) and tree.is_open:
            return tree
        failure, retry_at = user.failures.get(share, (None, 0.0))
        if failure and time.monotonic() < retry_at:
            raise failure.with_traceback(None)
        try:
            # The attempt runs on: one that is given up half-way would leave a session unknown.
            async with asyncio.timeout(CONNECT_SECONDS):
                return await self._attempts.run((user, share), partial(self._attempt, user, share))
        except TimeoutError:
            raise UnreachableError(f"no sign-in for {CONNECT_SECONDS} seconds") from None

    async def _attempt(self, user: _User, share: str) -> Tree:
        async with user.mutex:
            try:
                with _refusing():
                    user.trees[share] = await self._connect(user, share)
            except SmbError as error:
                user.failures[share] = error, time.monotonic() + self._limits.retry_seconds
                what = f"{user.account.name} gets no session on smb://{self.target.server}/{share}"
                _warnings.warn(escape_controls(f"{what}: {error}"))
                raise
            user.failures.pop(share, None)
            return user.trees[share]

    async def _connect(self, user: _User, share: str) -> Tree:
        try:
            if not (user.session and user.session.is_open):
                await self._sign_in(user)
            assert user.session
            assert user.shared
            return await connect_share(
                user.session, user.shared.negotiated, self.target.server, share
            )
        except ProtocolError as error:  # Whoever is at the other end may not be the server.
            if user.shared:
                user.shared.connection.close(error)
            raise

    async def _sign_in(self, user: _User) -> None:
        initial = await self._prepare(user.account)
        lost = replaced = 0
        if user.session:
            await user.session.wait_ended()
            replaced = user.session.keys.id
            # Left alive, it would keep its locks, and a write on its way there could land late.
            lost = 0 if user.session.connection.is_open else replaced
        self._leave_connection(user)
        target = self.target
        shared = await self._join_connection(user)
        keys, demanded = await sign_in(shared.connection, shared.negotiated, initial, lost)
        name = f"of {escape_controls(user.account.name)} with {target.server.host}"
        user.trees.clear()
        user.session = Session(
            shared.connection, keys, lambda: self._prepare(user.account), initial.context.ticket,
            name, is_shared=True,
        )  # fmt: skip
        try:
            if demanded or self.target.encrypt:
                start_encrypting(keys)
            if self._admit:
                await self._admit(user.session, replaced, user.account.name)
            if target.server != self.target.server:
                shared.connection.close()
        except BaseException:
            user.session.end()
            raise

    async def _prepare(self, account: Account) -> InitialToken:
        impersonator, host = self._impersonator, self.target.server.host
        try:
            name = await asyncio.to_thread(impersonator.ticket_name, account.name)
            if refusal := await account.refusal(name):
                raise UserRefusedError(refusal)
        except (SetupError, UnavailableError) as error:
            raise NoTicketError(str(error)) from error
        initial = await first_token(partial(impersonator.new_context, account.name, host))
        if initial.context.ticket:
            initial.context.ticket.max_age = self._limits.renew_seconds
        return initial

    async def _join_connection(self, user: _User) -> _SharedConnection:
        """Give the user a place on a connection that has room, making one if none has."""
        async with self._connecting:
            self._connections = [one for one in self._connections if one.connection.is_open]
            most = self._limits.sessions_per_connection
            shared = next((one for one in self._connections if len(one.accounts) < most), None)
            if shared is None:
                async with connecting(self.target) as connection:
                    shared = _SharedConnection(connection, await negotiate(connection))
                    if self._is_closed:
                        raise DisconnectedError("the gateway is stopping")
                self._connections.append(shared)
            shared.accounts.add(user.account)
            user.shared = shared
            return shared

    def _leave_connection(self, user: _User) -> None:
        if shared := user.shared:
            user.shared = None
            shared.accounts.discard(user.account)
            if not shared.accounts:
                shared.connection.close()

    def _remove(self, user: _User) -> None:
        del self._users[user.account]
        if user.session:
            user.session.end()
        self._leave_connection(user)

    async def _replace_lost(self, user: _User) -> None:
        """Sign in once more, or a session that was cut off would stay, and its record too."""
        async with user.mutex:
            is_lost = user.session and not user.session.is_open
            if is_lost and self._users.get(user.account) is user:
                with suppress(SmbError, TimeoutError):
                    async with asyncio.timeout(CONNECT_SECONDS):
                        await self._sign_in(user)

    async def _keep_ending_idle(self) -> None:
        while True:
            await asyncio.sleep(self._limits.idle_seconds / 10)
            oldest = time.monotonic() - self._limits.idle_seconds
            for user in list(filter(_is_idle, self._users.values())):
                session = user.session
                if user.used_at < oldest and session and not session.connection.is_open:
                    await self._replace_lost(user)
                if (
                    user.used_at < oldest
                    and _is_idle(user)
                    and self._users.get(user.account) is user
                ):
                    self._remove(user)


@contextmanager
def _refusing() -> Iterator[None]:
    """Turn a status of a sign-in into an error that cannot be taken for that of a file."""
    try:
        yield
    except StatusError as error:
        if error.status in _REFUSALS:
            raise UserRefusedError(f"the server answers {error}") from None
        if error.status == NtStatus.BAD_NETWORK_NAME:
            raise NoSuchShareError(f"the server answers {error}") from None
        is_outage = error.status in (
            NtStatus.NO_LOGON_SERVERS,
            NtStatus.DOMAIN_CONTROLLER_NOT_FOUND,
        )
        failure = UnreachableError if is_outage else DisconnectedError
        raise failure(f"the server answers {error}") from None


def _is_idle(user: _User) -> bool:
    return not (user.holders or user.mutex.locked())
