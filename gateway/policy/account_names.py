"""Accounts by the names that administrators write, and back.

Blocking: run these on a PipeWorker.
"""

from collections.abc import Iterable, Sequence

from gateway.acl.sid import UNIX_USERS, Sid, is_sid, rid_in
from gateway.policy.accounts import principals_of
from gateway.smb.lsa import Lsa, Named, Use, open_lsa
from gateway.smb.pipes import Pipes
from gateway.smb.samr import open_samr

_MAX_NAME = 512


def find_accounts(pipes: Pipes, texts: Iterable[str]) -> dict[str, Sid]:
    """Users and groups. An @ in front asks for a group. Unknown names are left out."""
    with open_lsa(pipes) as lsa:
        return {text: sid for text in set(texts) if (sid := _sid_of(lsa, text, only_users=False))}


def find_members(pipes: Pipes, texts: Iterable[str]) -> dict[str, Sid]:
    """As Samba reads `valid users`: a name without an @ is a user's, or nobody's."""
    with open_lsa(pipes) as lsa:
        return {text: sid for text in set(texts) if (sid := _sid_of(lsa, text, only_users=True))}


def find_uid(pipes: Pipes, text: str) -> int | None:
    """Of a user's name, SID or number."""
    with open_lsa(pipes) as lsa:
        if sid := _sid_of(lsa, text, only_users=True):
            principal = principals_of(lsa, [sid]).get(sid)
            return principal.unix_id if principal and not principal.is_group else None
    is_uid = text.isascii() and text.isdigit() and len(text) <= 10 and int(text) < 2**32
    return int(text) if is_uid else None


def name_sids(pipes: Pipes, sids: Sequence[Sid]) -> dict[Sid, str]:
    """Names that `find_accounts` takes back. A SID that has none stands for itself."""
    with open_lsa(pipes) as lsa:
        found = lsa.by_sid(sids)
    return {
        sid: found[sid].qualified if sid in found and _is_real(found[sid]) else sid for sid in sids
    }


def domain_sid(pipes: Pipes) -> Sid:
    with open_lsa(pipes) as lsa:
        return lsa.account_domain()[1]


def all_uids(pipes: Pipes) -> list[int]:
    """Of the server's own users, in the order of their names."""
    with open_lsa(pipes) as lsa:
        with open_samr(pipes, lsa.account_domain()[1]) as samr:
            names = sorted(samr.users(), key=str.casefold)
        twins = lsa.by_name("Unix User", names).values()
    return [uid for twin in twins if (uid := rid_in(UNIX_USERS, twin.sid)) is not None]


def _sid_of(lsa: Lsa, text: str, only_users: bool) -> Sid | None:
    name, only_groups = text.removeprefix("@"), text.startswith("@")
    if is_sid(name):
        return Sid(name)
    if not name or len(name) > _MAX_NAME or not name.isprintable():
        return None
    if "\\" in name:
        domain, _, name = name.partition("\\")
        places = [(domain, name)]
    elif "@" in name:
        name, _, domain = name.rpartition("@")
        places = [(domain, name), (domain.partition(".")[0], name)]
    else:
        places = [(where, name) for where in (lsa.account_domain()[0], "", "Unix Group")]
    for domain, name in places:
        found = lsa.by_name(domain, [name]).get(name) if name else None
        if found and (found.use is not Use.USER if only_groups else _fits(found, only_users)):
            return found.sid
    return None


def _fits(found: Named, only_users: bool) -> bool:
    return found.use is Use.USER or not only_users


def _is_real(named: Named) -> bool:
    """Samba gives an unknown Unix id its own digits as a name."""
    return bool(named.name) and named.name != named.sid.rpartition("-")[2]
