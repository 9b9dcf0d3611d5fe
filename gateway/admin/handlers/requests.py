"""The parts that many requests have: a path, and a user."""

import ipaddress
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from gateway.acl.sid import Sid
from gateway.api import admin_pb2 as pb
from gateway.common.paths import is_within
from gateway.common.users import UnixUser
from gateway.config.schema import PRIVATE_VIEWS
from gateway.grpc_support.interceptor import invalid, not_found
from gateway.policy.accounts import names as account_names
from gateway.policy.accounts import tokens
from gateway.policy.accounts.names import FoundUser
from gateway.policy.model.values import UserToken
from gateway.policy.server.export import ExportPolicy

_MAX_PATH = 4096
_MAX_GIDS = 1024


class NamedUser(NamedTuple):
    """The user whom a request names, with the token that they would get."""

    uid: int | None
    gids: tuple[int, ...]
    user_token: UserToken


def normal_path(text: str, field: str = "path") -> str:
    """Return a path without extra slashes and dots.

    One in a private view becomes the shared one.
    """
    names = [name for name in text.split("/") if name not in ("", ".")]
    if not text.startswith("/") or ".." in names or "\0" in text:
        raise invalid(field, f"{text!r} is no absolute path without ..; write it like /projects/hr")
    if len(text) > _MAX_PATH:
        raise invalid(field, f"it is over {_MAX_PATH} characters long")
    if names[:1] == [PRIVATE_VIEWS[1:]] and len(names) > 2:
        del names[:2]
    return "".join(f"/{name}" for name in names)


def find_export(
    exports: Mapping[str, ExportPolicy], text: str, field: str = "path"
) -> tuple[ExportPolicy, str]:
    path = normal_path(text, field)
    for export_policy in exports.values():
        if is_within(path, export_policy.path):
            return export_policy, path
    raise not_found(field, f"{path or '/'} is in none of the exports {', '.join(exports)}")


def parse_client(text: str) -> str:
    try:
        return text and str(ipaddress.ip_address(text))
    except ValueError:
        raise invalid("client", f"{text!r} is no IP address") from None


async def find_named_user(
    export_policy: ExportPolicy, user: str, gids: pb.Gids | None
) -> NamedUser:
    if not user:
        raise invalid("user", "it is empty; give a name, a SID or a uid")
    if gids and len(gids.gids) > _MAX_GIDS:
        raise invalid("gids", f"there are over {_MAX_GIDS}")
    found = await export_policy.look_up_cached(account_names.find_user, user)
    if found is None:
        raise not_found("user", f"the server of {export_policy.path} knows no user {user}")
    return await named_user_of(export_policy, found, tuple(gids.gids) if gids else None)


async def named_user_of(
    export_policy: ExportPolicy, user: FoundUser, gids: tuple[int, ...] | None = None
) -> NamedUser:
    if gids is None:
        gids = () if user.uid is None else export_policy.claims.get(user.uid, ())
    if user.sid:
        own = await export_policy.look_up_cached(tokens.of_account, user.sid, gids)
    else:
        assert user.uid is not None
        own = await export_policy.look_up_cached(tokens.of_user, UnixUser(user.uid, gids))
    return NamedUser(user.uid, gids, await export_policy.on_share(own))


async def find_sids(
    export_policy: ExportPolicy, names: Iterable[str], field: str
) -> dict[str, Sid]:
    wanted = set(names)
    found = await export_policy.look_up(account_names.find_accounts, wanted) if wanted else {}
    if unknown := wanted - found.keys():
        raise not_found(
            field, f"the server of {export_policy.path} knows no account {min(unknown)}"
        )
    return found


async def names_of(export_policy: ExportPolicy, sids: Iterable[Sid]) -> dict[Sid, str]:
    wanted = set(sids)
    found = {sid: name for sid in wanted if (name := export_policy.names.get(sid))}
    if missing := sorted(wanted - found.keys()):
        fresh = await export_policy.look_up(account_names.name_sids, missing)
        export_policy.names.update(fresh)
        found |= fresh
    return found


def user_message(named_user: NamedUser, names: Mapping[Sid, str]) -> pb.User:
    user_token = named_user.user_token
    groups = sorted(user_token.group_sids, key=lambda sid: names[sid].casefold())
    return pb.User(
        account=account_of(user_token),
        uid=named_user.uid,
        groups=[pb.Account(name=names[sid], sid=sid) for sid in groups],
        claimed_gids=named_user.gids,
    )


def account_of(user_token: UserToken) -> pb.Account:
    own = user_token.own
    return pb.Account(name=own.name, sid="".join(own.user_sids[:1]))
