"""Accounts and their groups (MS-SAMR). Blocking: run it on a PipeWorker."""

import time
from collections.abc import Iterable
from typing import Any

from impacket.dcerpc.v5 import dtypes, samr

from gateway.acl.sid import BUILTIN, Sid, member
from gateway.smb.dcerpc.pipes import Pipes, WithheldError, is_denial
from gateway.smb.wire.info import unix_time

_MORE_ENTRIES = 0x105
_NO_SUCH_USER = 0xC0000064
_DISABLED, _NORMAL, _LOCKED_OUT = 0x1, 0x10, 0x400


def connect(pipes: Pipes) -> tuple[Any, Any]:
    """Return the samr pipe and the server's handle.

    MS-SAMR 3.1.2.1 lets a server keep both to a few accounts.
    """
    try:
        rpc = pipes.bound("samr", samr.MSRPC_UUID_SAMR)
        return rpc, samr.hSamrConnect(rpc)["ServerHandle"]
    except Exception as error:
        if not is_denial(error):
            raise
        raise WithheldError(
            "the SMB server does not tell the service account who is in its groups (SAMR)",
            "on Windows, add the account to Administrators, or to the security policy "
            '"Network access: Restrict clients allowed to make remote calls to SAM"',
        ) from error


class Samr:
    """The server's own domain and BUILTIN, open on the samr pipe.

    It lasts as long as the pipes do.
    """

    def __init__(self, pipes: Pipes, domain: Sid) -> None:
        rpc, server = connect(pipes)
        self._rpc, self._domain = rpc, domain
        self._handles = {
            sid: samr.hSamrOpenDomain(rpc, server, domainId=_rpc_sid(sid))["DomainHandle"]
            for sid in (domain, BUILTIN)
        }

    def groups_of(self, rid: int) -> list[Sid] | None:
        """The groups of a user who could sign in right now, the primary one first. Else None."""
        try:
            user = samr.hSamrOpenUser(self._rpc, self._handles[self._domain], userId=rid)
        except samr.DCERPCSessionError as error:
            if error.get_error_code() == _NO_SUCH_USER:
                return None
            raise
        handle = user["UserHandle"]
        level = samr.USER_INFORMATION_CLASS.UserAllInformation
        account = samr.hSamrQueryInformationUser2(self._rpc, handle, level)["Buffer"]["All"]
        groups = samr.hSamrGetGroupsForUser(self._rpc, handle)["Groups"]["Groups"]
        samr.hSamrCloseHandle(self._rpc, handle)
        if account["UserAccountControl"] & (_DISABLED | _NORMAL | _LOCKED_OUT) != _NORMAL:
            return None
        expiry = account["AccountExpires"]["HighPart"] << 32 | account["AccountExpires"]["LowPart"]
        if expiry > 0 and unix_time(expiry) < time.time_ns():
            return None
        rids = (account["PrimaryGroupId"], *(group["RelativeId"] for group in groups))
        return [member(self._domain, group) for group in rids]

    def users(self) -> list[str]:
        """The names of the server's own user accounts, disabled ones included."""
        names: list[str] = []
        position = 0
        status = _MORE_ENTRIES
        while status == _MORE_ENTRIES:
            try:
                reply = samr.hSamrEnumerateUsersInDomain(
                    self._rpc, self._handles[self._domain], enumerationContext=position
                )
            except samr.DCERPCSessionError as error:
                if error.get_error_code() != _MORE_ENTRIES:
                    raise
                reply = error.get_packet()
            if reply["CountReturned"]:
                names += [user["Name"] for user in reply["Buffer"]["Buffer"]]
            position, status = reply["EnumerationContext"], reply["ErrorCode"]
        return names

    def aliases_of(self, sids: Iterable[Sid]) -> set[Sid]:
        """The local and then the built-in groups that hold any of these SIDs."""
        held = set(sids)
        aliases = set[Sid]()
        for domain, handle in self._handles.items():
            array = samr.SAMPR_PSID_ARRAY()
            for sid in sorted(held | aliases):
                item = samr.PSAMPR_SID_INFORMATION()
                item["SidPointer"] = _rpc_sid(sid)
                array["Sids"].append(item)
            found = samr.hSamrGetAliasMembership(self._rpc, handle, array)["Membership"]
            if found["Count"]:
                aliases |= {member(domain, rid["Data"]) for rid in found["Element"]}
        return aliases


def _rpc_sid(sid: Sid) -> Any:
    value = dtypes.RPC_SID()
    value.fromCanonical(sid)
    return value
