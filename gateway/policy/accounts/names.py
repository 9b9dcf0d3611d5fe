"""Accounts by the names that administrators write, and back."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid
from gateway.policy.accounts.idmap import IdMap


class FoundUser(NamedTuple):
    """A user's SID and uid. One of the two may be missing."""

    sid: Sid | None
    uid: int | None


def find_accounts(idmap: IdMap, texts: Iterable[str]) -> dict[str, Sid]:
    """Return the SID of each name that is known. An @ in front asks for a group."""
    found = {
        text: idmap.lookup.find(text.removeprefix("@"), text.startswith("@") or None)
        for text in set(texts)
    }
    return {text: sid for text, sid in found.items() if sid}


def find_user(idmap: IdMap, text: str) -> FoundUser | None:
    """Return the user with this name, SID or uid."""
    if sid := idmap.lookup.find(text, is_group=False):
        principal = idmap.principals([sid]).get(sid)
        if principal is None or principal.is_group:
            return None
        return FoundUser(None if Principal.of_unix_sid(sid) else sid, principal.unix_id)
    is_uid = text.isascii() and text.isdigit() and len(text) <= 10 and int(text) < 2**32
    return FoundUser(None, int(text)) if is_uid else None


def name_sids(idmap: IdMap, sids: Sequence[Sid]) -> dict[Sid, str]:
    """Return names that `find_accounts` takes back. A SID that has none stands for itself."""
    found = idmap.lookup.by_sid(sids)
    return {
        sid: found[sid].qualified if sid in found and found[sid].is_real else sid for sid in sids
    }


def domain_sid(idmap: IdMap) -> Sid:
    return idmap.lookup.home.sid


def all_users(idmap: IdMap) -> list[FoundUser]:
    """Return every user, in the order of their names."""
    users = idmap.lookup.users()
    uids = idmap.ids(users)
    return [FoundUser(user.sid, uids.get(user.sid)) for user in users]
