"""Trying the look-ups that turn uids and names into accounts."""

import functools
import itertools

from gateway.config.schema import USER_LISTS, ExportConfig
from gateway.policy import account_names, accounts
from gateway.setup.findings import Check, Outcome
from gateway.smb.pipes import Pipes, PipeWorker

# Each look-up takes a dozen round trips, and a server may have thousands of users.
_MOST_TRIED, _ENOUGH_FOUND = 50, 3
# A misspelling in one of these lets somebody in.
_RESTRICTING = ("invalid_users", "read_list")


async def check_identities(
    check: Check, worker: PipeWorker, service_account: str, unix_groups: str
) -> None:
    def sample(pipes: Pipes) -> list[str]:
        users = (
            (uid, accounts.resolve_identity(pipes, uid, (), unix_groups))
            for uid in account_names.all_uids(pipes)[:_MOST_TRIED]
        )
        found = (
            f"uid {uid} is {user.name}"
            for uid, user in users
            if not user.is_anonymous
            and user.name.rpartition("\\")[2].casefold() != service_account.casefold()
        )
        return list(itertools.islice(found, _ENOUGH_FOUND))

    if found := await worker.run(sample):
        check.ok(", ".join(found))
    else:
        check.fail(
            "found no uid with an enabled account but the gateway's own, so users are anonymous",
            "give each user a Unix account on the server, and run `smbpasswd -a` for it",
        )


async def check_user_lists(check: Check, worker: PipeWorker, export: ExportConfig) -> None:
    lists = {key: getattr(export, key) for key in USER_LISTS}
    names = set[str]().union(*lists.values())
    if not names:
        return
    # A group that is written without its @ is the commonest mistake.
    asked = names | {f"@{name}" for name in names if not name.startswith("@")}
    known = await worker.run(functools.partial(account_names.find_members, texts=asked))
    if names <= known.keys():
        check.ok("the server knows every name")
    for key, members in lists.items():
        for name in (name for name in members if name not in known):
            check.report(
                Outcome.FAILED if key in _RESTRICTING else Outcome.WARNING,
                f"{name} in `{key}` matches nobody",
                f"write the group as @{name}" if f"@{name}" in known else "correct or remove it",
            )
