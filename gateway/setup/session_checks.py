"""Trying a real user's own session, for an export that acts as its users."""

from collections.abc import Sequence
from contextlib import aclosing, suppress

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials, exposure_of
from gateway.config.reloading import require_way_to_act
from gateway.config.schema import ExportConfig
from gateway.policy.model.values import UserToken
from gateway.setup.findings import Check
from gateway.smb.status import SmbError
from gateway.smb.transport.session_setup import NoTicketError, UserRefusedError
from gateway.smb.transport.tree import Target
from gateway.smb.transport.user_sessions import Account, UserSessions
from gateway.store.actors import impersonator_of

_PREPARE = (
    "run `abegate init --prepare-samba` beside Samba, and see that `ticket_key` and "
    "`user_source_address` are as it writes them"
)


async def check_user_session(
    check: Check,
    export: ExportConfig,
    credentials: Credentials,
    users: Sequence[UserToken],
    is_in_domain: bool,
) -> None:
    """Sign in as some of these enabled users, until one of them gets to the share."""
    require_way_to_act(export, credentials)
    if export.ticket_key and is_in_domain:
        raise SetupError(
            "a ticket_key is for a standalone Samba, and this one is in a domain",
            "remove it, and give the service account a keytab and delegation",
        )
    if export.ticket_key and (exposure := exposure_of(export.ticket_key, "key")):
        check.named("ticket_key").warn(exposure, "run chmod 600 on it")
    pool = UserSessions(Target.of_users(export, credentials), impersonator_of(export, credentials))
    signed_in, failure = [], None
    async with aclosing(pool):
        for user in (user for user in users if user.uid != 0):
            account = Account(user.user_sids[0], user.name.rpartition("\\")[2], _no_refusal)
            try:
                await pool.sign_in(account)
            except SmbError as error:
                failure = failure or _explained(user.name, error, export)
                continue
            signed_in.append(user.name)
            with suppress(SmbError):  # The checks of the share say what else is wrong.
                await pool.tree(account, export.share.name)
                check.ok(f"{user.name} gets a session, and the share admits them")
                return
    if signed_in:
        check.ok(f"{', '.join(signed_in)} can sign in, though the share is for other users")
    elif failure:
        raise failure


async def _no_refusal(_: str) -> str:
    return ""


def _explained(name: str, error: SmbError, export: ExportConfig) -> SetupError:
    cause, _, remedy = str(error).rpartition("; ")
    if cause and isinstance(error, NoTicketError | UserRefusedError):
        return SetupError(f"{name} gets no session: {cause}", remedy)
    if export.ticket_key:
        remedy = _PREPARE
    elif isinstance(error, UserRefusedError):
        remedy = "see that the server knows the user, as with `wbinfo -i`, and read its log"
    else:
        remedy = "see that the server admits `user_source_address`, and read its log"
    return SetupError(f"{name} gets no session: {error}", remedy)
