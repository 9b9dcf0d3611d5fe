"""An export's copies of `valid users` and its kin, read as Samba reads them."""

from collections.abc import Iterable

from gateway.acl.sid import UNIX_GROUPS, Sid, is_sid, rid_in
from gateway.config.schema import USER_LISTS, ExportConfig
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.lookup import AccountLookup
from gateway.policy.engine.share_access import UserLists

# A name that matches nobody in one of these lets somebody in.
RESTRICTING = ("invalid_users", "read_list")


def resolve(idmap: IdMap, export: ExportConfig) -> tuple[UserLists, set[str]]:
    """Return an export's user lists as SIDs, and warnings for the administrator."""
    lists = dict[str, frozenset[Sid]]()
    warnings = set[str]()
    for key in USER_LISTS:
        found = members(idmap, key, getattr(export, key))
        lists[key] = frozenset[Sid]().union(*found.values())
        for text, sids in found.items():
            is_unmapped = any(rid_in(UNIX_GROUPS, sid) for sid in sids) and len(sids) == 1
            if not sids:
                warnings.add(f"{text} is nobody; {remedy(idmap, text)}")
            elif key in RESTRICTING and is_unmapped and idmap.config.unix_groups != "host":
                warnings.add(
                    f"{text} has no group mapping, so it restricts only those whom this machine "
                    "or their client says are in it; map it with `net groupmap`"
                )
    valid, invalid, read, write = lists.values()
    admitted = valid if export.valid_users else None
    return UserLists(admitted, invalid, read, write, export.is_read_only), warnings


def members(idmap: IdMap, key: str, texts: Iterable[str]) -> dict[str, set[Sid]]:
    """Return the SIDs of each name in a list. A name without an @ is a user's, or nobody's."""
    return {text: _sids(idmap.lookup, text, key in RESTRICTING) for text in texts}


def remedy(idmap: IdMap, text: str) -> str:
    """Return what to do about a name that matches nobody."""
    name = text.removeprefix("@")
    home = idmap.lookup.home.name
    for spelling in (f"@{name}", f"{home}\\{name}", f"@{home}\\{name}"):
        if _sids(idmap.lookup, spelling, restricts=False):
            return f"write {'the group' if spelling.startswith('@') else 'it'} as {spelling}"
    return "correct or remove it"


def _sids(lookup: AccountLookup, text: str, restricts: bool) -> set[Sid]:
    name, is_group = text.removeprefix("@"), text.startswith("@")
    if lookup.home.sid == lookup.local.sid or is_sid(name) or set(name) & set("\\@"):
        return {sid} if (sid := lookup.find(name, is_group)) else set()
    # On a member a bare name is the domain's only under `winbind use default domain`, which
    # cannot be seen. The name is then a Unix one too, and tokens hold those.
    places = (lookup.local.name, "Unix Group" if is_group else "Unix User")
    own = (lookup.find(f"{place}\\{name}", is_group) for place in places)
    in_domain = lookup.find(f"{lookup.home.name}\\{name}", is_group) if restricts else None
    return {sid for sid in (next(filter(None, own), None), in_domain) if sid}
