"""How descriptors show to clients: as a mode with an owner and a group, or as an NFSv4 ACL."""

from collections.abc import Iterable
from dataclasses import replace
from stat import S_ISGID, S_ISVTX, S_IXGRP
from typing import NamedTuple

from cachetools import TTLCache

from gateway.acl import mode, nfs4, posix
from gateway.acl.principal import Principals, sids_of
from gateway.acl.sid import Sid
from gateway.common import dos
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import FileSecurity
from gateway.store.entries import Entry
from gateway.view.interface.node import NOBODY, Nfs4Acl

_SECONDS = 60


class UnixAttributes(NamedTuple):
    """The mode, owner and group that a descriptor is shown as. The fields are as in Stat."""

    mode: int
    uid: int
    owner: str
    gid: int
    group: str


class DescriptorMapper:
    """Maps one export's descriptors to modes and NFSv4 ACLs, and caches the results.

    It is replaced when accounts are flushed.
    """

    def __init__(self, is_posix: bool, is_cautious: bool, owner_domain: str) -> None:
        self._is_posix = is_posix
        self._is_cautious = is_cautious
        self._owner_domain = owner_domain
        self._unix_attributes: TTLCache[FileSecurity, UnixAttributes] = TTLCache(20_000, _SECONDS)
        self._acls: TTLCache[FileSecurity, Nfs4Acl] = TTLCache(20_000, _SECONDS)

    async def unix_attributes(
        self, policy: PolicyCache, securities: Iterable[FileSecurity]
    ) -> dict[FileSecurity, UnixAttributes]:
        found = {}
        missing = []
        for security in set(securities):
            try:
                found[security] = self._unix_attributes[security]
            except KeyError:
                missing.append(security)
        if missing:
            principals = await self._principals(policy, missing)
            for security in missing:
                found[security] = self._unix_attributes[security] = self._map(security, principals)
        return found

    async def acl(self, policy: PolicyCache, security: FileSecurity) -> Nfs4Acl:
        known = self._acls.get(security)
        if known is None:
            principals = await self._principals(policy, [security])
            convert = nfs4.from_posix if self._is_posix else nfs4.from_windows
            known = self._acls[security] = convert(security.descriptor, principals)
        return known

    async def _principals(
        self, policy: PolicyCache, securities: Iterable[FileSecurity]
    ) -> Principals:
        sids = set[Sid]().union(*(sids_of(security.descriptor) for security in securities))
        domain = self._owner_domain
        return {
            sid: replace(one, name=f"{one.name}@{domain}" if one.name and domain else "")
            for sid, one in (await policy.principals(sids)).items()
        }

    def _map(self, security: FileSecurity, principals: Principals) -> UnixAttributes:
        descriptor = security.descriptor
        if self._is_posix:
            bits = posix.access_acl(descriptor).mode
        else:
            bits = mode.windows_mode(
                descriptor, principals, security.is_directory, self._is_cautious
            )
        if security.attributes & dos.READ_ONLY and not security.is_directory:
            bits &= ~0o222
        return UnixAttributes(
            bits,
            *_number_and_name(descriptor.owner, principals, is_group=False),
            *_number_and_name(descriptor.group, principals, is_group=True),
        )


def as_shown(entry: Entry, derived: int, is_posix: bool, is_cautious: bool) -> int:
    """Return a file's mode: that of its descriptor, with what the gateway remembers of it."""
    kept, remembered, bits = entry.record.nfs_metadata, entry.mode, derived
    if kept.execute is not None:
        bits &= kept.execute | 0o666
    if remembered is not None and is_posix:
        bits &= remembered | ~posix.always_kept(entry.is_directory)
    elif remembered is not None and not is_cautious:
        bits = mode.as_remembered(remembered, bits, entry.is_directory)
        if entry.security.attributes & dos.READ_ONLY and not entry.is_directory:
            bits &= ~0o222
    is_setgid = kept.setgid and (entry.is_directory or not bits & S_IXGRP)
    return bits | S_ISGID * is_setgid | S_ISVTX * bool(kept.sticky)


def _number_and_name(sid: Sid | None, principals: Principals, is_group: bool) -> tuple[int, str]:
    principal = principals.get(sid) if sid else None
    if principal is None or principal.is_group != is_group:
        return NOBODY, ""
    return NOBODY if principal.unix_id is None else principal.unix_id, principal.name
