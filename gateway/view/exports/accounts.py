"""Which account's SMB session is a user's own, and whether they may still have one."""

from collections.abc import Callable
from functools import partial

from gateway.acl.sid import Sid
from gateway.common.errors import FileError, UnavailableError
from gateway.common.users import UnixUser, User
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import UserToken
from gateway.store.actors import GUEST, Account


class UserAccounts:
    """One export's users, as the pool of SMB sessions knows them."""

    def __init__(self, policy: Callable[[], PolicyCache], service_name: Callable[[], str]) -> None:
        self._policy = policy
        self._service_name = service_name

    def of(self, user_token: UserToken, user: User | None) -> Account:
        """Return a token's account. `user` is whose token it is, if a request has named one."""
        own = user_token.own
        if own.is_guest:
            return GUEST
        if user is None and own.uid is not None:
            user = UnixUser(own.uid, ())
        sid = next(iter(own.user_sids), Sid(""))
        return Account(sid, own.account_name, partial(self._refusal, sid, user))

    async def named(self, name: str) -> Account | None:
        """Return the account that has this name in the server's own domain."""
        sid = await self._policy().sid_named(name, is_group=False) if name != GUEST.name else None
        return await self.with_sid(sid) if sid else None

    async def with_sid(self, sid: Sid) -> Account | None:
        """Return a user's account, under the name that NFS clients know them by."""
        principal = (await self._policy().principals([sid])).get(sid)
        if not (principal and principal.name) or principal.is_group:
            return None
        user = None if principal.unix_id is None else UnixUser(principal.unix_id, ())
        return Account(sid, principal.name, partial(self._refusal, sid, user))

    async def _refusal(self, sid: Sid, user: User | None, ticket_name: str) -> str:
        """Return why the account may not have a ticket under this name, or an empty string."""
        try:
            policy = self._policy()
            if not sid:
                return "the caller has no account"
            # A client may claim any uid, and this one's session might be root's.
            if ticket_name.partition("@")[0].casefold() == self._service_name().casefold():
                return "the service account is nobody's own"
            # A ticket has only a name, which another domain's user may have too.
            if await policy.sid_named(ticket_name, is_group=False) != sid:
                return f"a ticket for {ticket_name} would name another account"
            if user is None:  # A domain's user without a uid, whom the KDC will check.
                return ""
            user_token = (await policy.user_token(user)).own
        except UnavailableError:
            raise
        except FileError as error:
            return str(error)
        if sid not in user_token.user_sids:
            return "the account is not enabled"
        return "root gets no ticket" if user_token.uid == 0 else ""
