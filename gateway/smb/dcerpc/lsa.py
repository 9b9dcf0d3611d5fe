"""Translating between names and SIDs (MS-LSAT). Blocking: run it on a PipeWorker."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from impacket.dcerpc.v5 import dssp, lsad, lsat

from gateway.acl.sid import Sid, member
from gateway.smb.dcerpc.pipes import Pipes
from gateway.smb.status import ProtocolError

_SOME_NOT_MAPPED = 0x107
_NONE_MAPPED = 0xC0000073
# INVALID_SID, which a Samba controller says of S-1-22-1-0, and the two for a trust that is down.
# They fail a whole batch.
_FOR_ONE_SID = (0xC0000078, 0xC000018C, 0xC000018D)
_BATCH = 500
_BASIC = 1


class SidNameUse(IntEnum):
    """SID_NAME_USE, as far as it is used."""

    USER = 1
    GROUP = 2
    ALIAS = 4
    WELL_KNOWN_GROUP = 5


@dataclass(frozen=True, slots=True)
class TranslatedName:
    """An account's SID with its name and type."""

    sid: Sid
    name: str
    use: SidNameUse
    # Empty for a well-known name, such as Everyone.
    domain: str

    @property
    def qualified(self) -> str:
        return f"{self.domain}\\{self.name}" if self.domain else self.name

    @property
    def is_group(self) -> bool:
        return self.use is not SidNameUse.USER

    @property
    def is_real(self) -> bool:
        """Whether it has a name of its own. Samba gives an unknown Unix id its digits as one."""
        return bool(self.name) and self.name != self.sid.rpartition("-")[2]


@dataclass(frozen=True, slots=True)
class Domain:
    """A domain of accounts: a server's own, or the one that it has joined."""

    name: str
    sid: Sid
    # Only Active Directory's have one.
    dns_name: str = ""

    def is_called(self, name: str) -> bool:
        return bool(name) and name.casefold() in (self.name.casefold(), self.dns_name.casefold())

    def spellings(self, account: str) -> list[str]:
        """Return the names that a Unix machine may give an account of this domain.

        The + is the one other `winbind separator` that is in use.
        """
        by_domain = f"{account}@{self.dns_name or self.name}"
        return [f"{self.name}\\{account}", by_domain, f"{self.name}+{account}"]


class Lsa:
    """An open policy handle on the server's lsarpc pipe. It lasts as long as the pipes do."""

    def __init__(self, pipes: Pipes) -> None:
        self._pipes = pipes
        self._rpc = pipes.bound("lsarpc", lsat.MSRPC_UUID_LSAT)
        access = lsat.POLICY_LOOKUP_NAMES | lsad.POLICY_VIEW_LOCAL_INFORMATION
        self._policy = lsad.hLsarOpenPolicy2(self._rpc, access)["PolicyHandle"]

    def account_domain(self) -> Domain:
        """Return the domain in which the server keeps its own accounts."""
        level = lsad.POLICY_INFORMATION_CLASS.PolicyAccountDomainInformation
        reply = lsad.hLsarQueryInformationPolicy(self._rpc, self._policy, level)
        domain = reply["PolicyInformation"]["PolicyAccountDomainInfo"]
        return Domain(domain["DomainName"], Sid(domain["DomainSid"].formatCanonical()))

    def joined_domain(self) -> Domain | None:
        """Return the domain that the server is a member or a controller of, if any."""
        level = lsad.POLICY_INFORMATION_CLASS.PolicyPrimaryDomainInformation
        reply = lsad.hLsarQueryInformationPolicy(self._rpc, self._policy, level)
        domain = reply["PolicyInformation"]["PolicyPrimaryDomainInfo"]
        if domain["Sid"] == b"":  # A mere workgroup.
            return None
        # A Samba member gives the DNS name through MS-DSSP alone.
        rpc = self._pipes.bound("lsarpc", dssp.MSRPC_UUID_DSSP)
        role = dssp.hDsRolerGetPrimaryDomainInformation(rpc, _BASIC)["DomainInfo"][
            "DomainInfoBasic"
        ]
        dns_name = (role["DomainNameDns"] or "").rstrip("\0").lower()
        return Domain(domain["Name"], Sid(domain["Sid"].formatCanonical()), dns_name)

    def by_sid(self, sids: Sequence[Sid]) -> dict[Sid, TranslatedName]:
        """Translate SIDs with LsarLookupSids. Unknown ones are left out."""
        found = {}
        answers = self._translate(lsat.hLsarLookupSids, sids, "TranslatedNames", "Names")
        for sid, item, home in answers:
            found[Sid(sid)] = TranslatedName(
                Sid(sid), item["Name"], SidNameUse(item["Use"]), home["Name"] or ""
            )
        return found

    def by_name(self, domain: str, names: Sequence[str]) -> dict[str, TranslatedName]:
        """Translate names in a domain with LsarLookupNames. Unknown ones are left out.

        Without a domain, a user called "system" comes back as the well-known S-1-5-18.
        """
        qualified = {f"{domain}\\{name}" if domain else name: name for name in names}
        found = {}
        answers = self._translate(lsat.hLsarLookupNames, list(qualified), "TranslatedSids", "Sids")
        for key, item, home in answers:
            sid = member(Sid(home["Sid"].formatCanonical()), item["RelativeId"])
            found[qualified[key]] = TranslatedName(
                sid, qualified[key], SidNameUse(item["Use"]), home["Name"] or ""
            )
        return found

    def _translate(
        self, call: Callable[..., Any], keys: Sequence[str], field: str, items: str
    ) -> Iterator[tuple[str, Any, Any]]:
        """Yield the keys that the server knows, each with its answer and its domain."""
        for start in range(0, len(keys), _BATCH):
            batch = keys[start : start + _BATCH]
            try:
                reply = call(self._rpc, self._policy, batch)
            except lsat.DCERPCSessionError as error:
                if error.get_error_code() == _NONE_MAPPED:
                    continue
                if error.get_error_code() in _FOR_ONE_SID and call is lsat.hLsarLookupSids:
                    half = len(batch) // 2
                    for part in (batch[:half], batch[half:]) if half else ():
                        yield from self._translate(call, part, field, items)
                    continue
                if error.get_error_code() != _SOME_NOT_MAPPED:
                    raise
                reply = error.get_packet()
            if len(reply[field][items]) != len(batch):
                raise ProtocolError("a look-up gave the wrong number of answers")
            for key, item in zip(batch, reply[field][items], strict=True):
                if item["Use"] in tuple(SidNameUse):
                    yield key, item, reply["ReferencedDomains"]["Domains"][item["DomainIndex"]]
