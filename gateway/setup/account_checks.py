"""Trying the look-ups that turn uids and names into accounts."""

import itertools

from gateway.config.schema import USER_LISTS, ExportConfig
from gateway.policy.accounts import forcing, tokens, user_lists
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.names import all_users
from gateway.policy.accounts.resolver import AccountResolver
from gateway.policy.model.values import UserToken
from gateway.setup.findings import Check, Outcome

# Each look-up takes a dozen round trips, and a server may have thousands of users.
_MOST_TRIED, _ENOUGH_FOUND = 50, 3


async def check_identities(
    check: Check, resolver: AccountResolver, service_account: str
) -> list[UserToken]:
    """Report some enabled users, and return them."""

    def sample(idmap: IdMap) -> list[UserToken]:
        users = sorted(all_users(idmap), key=lambda user: user.uid is None)[:_MOST_TRIED]
        tried = (tokens.of_account(idmap, user.sid, ()) for user in users if user.sid)
        own = idmap.lookup.find(service_account, is_group=False)
        found = (user for user in tried if user.user_sids[:1] not in ((), (own,)))
        return list(itertools.islice(found, _ENOUGH_FOUND))

    users = await resolver.ask(sample)
    if found := [f"uid {user.uid} is {user.name}" for user in users if user.uid is not None]:
        check.ok(", ".join(found))
    elif users:
        check.report(
            Outcome.WARNING,
            f"{users[0].name} and other users have no uid, so they can come only through Kerberos",
            "set `mapping` under [identity] to the one that your Linux machines use",
        )
    else:
        check.fail(
            "found no uid with an enabled account but the gateway's own, so users are anonymous",
            "give each user a Unix account on the server, and run `smbpasswd -a` for it",
        )
    return users


async def check_user_lists(check: Check, resolver: AccountResolver, export: ExportConfig) -> None:
    def unknown(idmap: IdMap) -> list[tuple[str, str, str]]:
        return [
            (key, text, user_lists.remedy(idmap, text))
            for key in USER_LISTS
            for text, sids in user_lists.members(idmap, key, getattr(export, key)).items()
            if not sids
        ]

    if not any(getattr(export, key) for key in USER_LISTS):
        return
    faults = await resolver.ask(unknown)
    if not faults:
        check.ok("the server knows every name")
    for key, text, remedy in faults:
        outcome = Outcome.FAILED if key in user_lists.RESTRICTING else Outcome.WARNING
        check.report(outcome, f"{text} in `{key}` matches nobody", remedy)


async def check_forced_accounts(
    check: Check, resolver: AccountResolver, export: ExportConfig
) -> None:
    def unknown(idmap: IdMap) -> list[str]:
        group = export.force_group.removeprefix("+")
        has_guests = export.guests or export.guest_only
        is_missing = {
            "force_user": export.force_user
            and forcing.forced_user(idmap, export.force_user).is_anonymous,
            "force_group": group and not idmap.lookup.find(group, is_group=True),
            "guest_account": has_guests and forcing.guest(idmap, export.guest_account).is_anonymous,
        }
        return [key for key in is_missing if is_missing[key]]

    if export.force_user or export.force_group or export.guests or export.guest_only:
        for key in await resolver.ask(unknown):
            check.fail(
                f"the server knows no {getattr(export, key)}, so `{key}` lets nobody in",
                "make that account on the server, or correct the name",
            )
