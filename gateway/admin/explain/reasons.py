"""Which entry, list or setting has decided one right, in words."""

from collections.abc import Mapping, Sequence

from gateway.acl import notation, rights
from gateway.acl.check import NEEDS_NO_MODE_BIT, first_matching_class, windows_verdicts
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.sid import EVERYONE, Sid
from gateway.api import admin_pb2 as pb
from gateway.policy.engine.evaluator import Evaluator
from gateway.policy.engine.share_access import MaskOrigin, RightsMask
from gateway.policy.model.values import FileSecurity

_OPTION = pb.CAUSE_EXPORT_OPTION
_OWNER_RIGHTS_IGNORED = "Samba before 4.21 ignores OWNER RIGHTS for adding to a folder"
_PLAIN = {
    MaskOrigin.NO_ACCOUNT: (pb.CAUSE_ACCOUNT, "the user has no enabled account, or is squashed"),
    MaskOrigin.INVALID_USERS: (_OPTION, "the export's `invalid_users` has {member}"),
    MaskOrigin.VALID_USERS: (
        _OPTION,
        "the export's `valid_users` has neither them nor a group of theirs",
    ),
    MaskOrigin.READ_LIST: (_OPTION, "the export's `read_list` has {member}"),
    MaskOrigin.READ_ONLY_OPTION: (
        _OPTION,
        "the export is `read_only`, and they are not in `write_list`",
    ),
    MaskOrigin.SHARE_ACL_CLOSED: (pb.CAUSE_SHARE_ACL, "they may not connect, as {share}"),
    MaskOrigin.SHARE_ACL_READ_ONLY: (pb.CAUSE_SHARE_ACL, "they may change nothing, as {share}"),
    MaskOrigin.SHARE_SETTING: (
        pb.CAUSE_SHARE_SETTING,
        "the share is read-only for the service account",
    ),
    MaskOrigin.OWNER_RIGHTS_IGNORED: (pb.CAUSE_ACL, _OWNER_RIGHTS_IGNORED),
    MaskOrigin.SPLIT_GROUPS: (pb.CAUSE_ACL, "none of their groups has both w and x"),
    MaskOrigin.READ_ONLY_ATTRIBUTE: (pb.CAUSE_ATTRIBUTE, "it is marked read-only"),
    MaskOrigin.MODE: (pb.CAUSE_ATTRIBUTE, "the mode that it was given over NFS forbids it"),
}
_BY_SHARE_ACL = {
    MaskOrigin.SHARE_ACL_CLOSED: rights.READ_DATA,
    MaskOrigin.SHARE_ACL_READ_ONLY: rights.WRITE_DATA,
}


def finding(granted: bool, cause: "pb.Cause.ValueType", reason: str, path: str = "") -> pb.Finding:
    return pb.Finding(granted=granted, cause=cause, reason=reason, path=path)


class ReasonFormatter:
    """Words the reason for one right, naming the ACL entry or the setting."""

    def __init__(self, evaluator: Evaluator, names: Mapping[Sid, str]) -> None:
        self._user_token = evaluator.user_token
        self._share = evaluator.share.descriptor
        self._names = names

    def of(self, security: FileSecurity, masks: Sequence[RightsMask], wanted: int) -> pb.Finding:
        """Return the first mask that withholds any of the rights, or else what grants the first."""
        for mask in masks:
            if missing := wanted & ~mask.allowed:
                return self._by(mask, security.descriptor, missing & -missing)
        if self._user_token.is_administrator:
            return finding(True, _OPTION, "the client has `root_is_admin`")
        if self._user_token.runs_as_root:
            return finding(True, pb.CAUSE_SHARE_SETTING, "the share runs them as root")
        own = next(
            one for one in masks if one.origin in (MaskOrigin.WINDOWS_ACL, MaskOrigin.POSIX_ACL)
        )
        found = self._by(own, security.descriptor, wanted & -wanted)
        if not found.granted and any(
            one.origin is MaskOrigin.OWNER_RIGHTS_IGNORED for one in masks
        ):
            return finding(True, pb.CAUSE_ACL, _OWNER_RIGHTS_IGNORED)
        return found

    def _by(self, mask: RightsMask, descriptor: Descriptor, right: int) -> pb.Finding:
        if mask.origin is MaskOrigin.WINDOWS_ACL:
            return self._windows(descriptor, right)
        if mask.origin is MaskOrigin.POSIX_ACL:
            return self._posix(descriptor, right, granted=bool(mask.allowed & right))
        right = _BY_SHARE_ACL.get(mask.origin, right)
        by_share = self._windows(self._share, right, is_share=True)
        by_share.cause = pb.CAUSE_SHARE_ACL
        if mask.origin is MaskOrigin.SHARE_ACL:
            return by_share
        cause, text = _PLAIN[mask.origin]
        member = self._called(mask.member) if mask.member else ""
        found = finding(False, cause, text.format(member=member, share=by_share.reason))
        if mask.origin in _BY_SHARE_ACL and by_share.HasField("account"):
            found.account.CopyFrom(by_share.account)
        return self._naming(found, mask.member)

    def _windows(self, descriptor: Descriptor, right: int, is_share: bool = False) -> pb.Finding:
        name, whose = notation.RIGHT_NAMES[right], "the share's" if is_share else "the"
        user_token = self._user_token.own if is_share else self._user_token
        verdicts = windows_verdicts(descriptor, user_token.sids)
        verdict = next((one for one in verdicts if one.mask & right), None)
        if verdict is None:
            return finding(False, pb.CAUSE_ACL, f"no entry of {whose} ACL grants {name}")
        if descriptor.dacl is None:
            return finding(True, pb.CAUSE_ACL, f"{whose} ACL is absent, which allows everything")
        if verdict.entry is None:
            found = finding(True, pb.CAUSE_OWNER, f"the owner always holds {name}")
            return self._naming(found, descriptor.owner)
        entry = verdict.entry
        does = "grants" if verdict.allows else "denies"
        reason = (
            f"entry {descriptor.dacl.index(entry) + 1} of {whose} ACL {does} {name} to "
            f"{self._called(entry.sid)} ({notation.entry_line(entry, self._names)})"
        )
        return self._naming(finding(verdict.allows, pb.CAUSE_ACE, reason), entry.sid)

    def _posix(self, descriptor: Descriptor, right: int, granted: bool) -> pb.Finding:
        name = notation.RIGHT_NAMES[right]
        user = frozenset(self._user_token.user_sids)
        is_owner = descriptor.owner in user
        if right == rights.WRITE_OWNER:
            return finding(False, pb.CAUSE_OWNER, "on a POSIX share nobody changes an owner")
        if right == rights.WRITE_DAC and granted == is_owner:
            reason = "on a POSIX share the owner changes modes and ACLs, and nobody else"
            return self._naming(finding(granted, pb.CAUSE_OWNER, reason), descriptor.owner)
        entries = first_matching_class(descriptor, self._user_token.sids, user)
        granting = [entry for entry in entries if entry.mask & right]
        if not entries or right & NEEDS_NO_MODE_BIT or bool(granting) != granted:
            return self._windows(descriptor, right)  # Samba's own check came first.
        deciding = granting[:1] or entries
        classes = " and ".join(self._class(descriptor, entry) for entry in deciding)
        reason = f"the user counts as {classes}, which {'gives' if granted else 'lacks'} {name}"
        return self._naming(finding(granted, pb.CAUSE_ACE, reason), deciding[0].sid)

    def _class(self, descriptor: Descriptor, entry: Ace) -> str:
        bits = rights.to_mode_bits(entry.mask)
        rwx = "".join(letter if bits & 4 >> place else "-" for place, letter in enumerate("rwx"))
        if entry.sid == EVERYONE:
            return f"other ({rwx})"
        return (
            f"{'the owner' if entry.sid == descriptor.owner else self._called(entry.sid)} ({rwx})"
        )

    def _called(self, sid: Sid) -> str:
        name = self._names.get(sid, sid)
        return f"the group {name}" if sid in self._user_token.group_sids else name

    def _naming(self, found: pb.Finding, sid: Sid | None) -> pb.Finding:
        if sid:
            found.account.name = self._names.get(sid, sid)
            found.account.sid = sid
        return found
