"""Leaving to the SMB server what the evaluator can only guess.

SMB does not tell who is in an unmapped Unix group, which SIDs a sign-in adds, or what a POSIX ACL's
mask is. Where a user's own session has the last word, nothing need be refused on such a guess.
"""

from collections.abc import Iterable
from dataclasses import replace

from gateway.acl import rights
from gateway.acl.check import most_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import OWNER_RIGHTS, UNIX_GROUPS, Sid, rid_in
from gateway.policy.engine.evaluator import Evaluator, ExportSettings
from gateway.policy.engine.share_access import RightsMask, ShareInfo
from gateway.policy.model.rules import Scope
from gateway.policy.model.values import Decision, FileSecurity, UserToken

_ADDS = rights.WRITE_DATA | rights.APPEND_DATA
_OWNERS_ALONE = rights.WRITE_DAC | rights.WRITE_OWNER


def decisions(evaluator: Evaluator, securities: Iterable[FileSecurity]) -> list[Decision]:
    """Return the decisions that gateways act on."""
    settings = evaluator.settings
    if not settings.acts_as_user:
        return [evaluator.evaluate(security).decision for security in securities]
    upper = _UpperBound(evaluator.user_token, evaluator.share, settings, evaluator.scope)
    groups = frozenset(evaluator.user_token.group_sids & upper.certain)
    lower = Evaluator(
        replace(evaluator.user_token, group_sids=groups), evaluator.share, settings, evaluator.scope
    )
    found = []
    for security in securities:
        least, most = lower.evaluate(security).decision, upper.evaluate(security).decision
        found.append(replace(most, is_upper_bound=most != least))
    return found


class _UpperBound(Evaluator):
    """An evaluator that takes every guess in the user's favour. Rules hold as they are."""

    def __init__(
        self, user_token: UserToken, share: ShareInfo, settings: ExportSettings, scope: Scope
    ) -> None:
        self._knows_unix_groups = user_token.has_hosts_groups and settings.is_beside_server
        self._deny_only = user_token.deny_only_sids
        self.certain = {sid for sid in user_token.sids if not self._is_in_doubt(sid)}
        super().__init__(user_token, share, settings, scope)

    def _is_in_doubt(self, sid: Sid) -> bool:
        is_unix_group = rid_in(UNIX_GROUPS, sid) is not None
        return sid in self._deny_only or (is_unix_group and not self._knows_unix_groups)

    def _by_share_acl(self) -> int:
        certain = {sid for sid in self.user_token.own.sids if not self._is_in_doubt(sid)}
        most = most_rights(self.share.descriptor, certain, self._is_in_doubt)
        return super()._by_share_acl() | most

    def _by_acl(self, descriptor: Descriptor) -> int:
        held = self.certain | ({OWNER_RIGHTS} if descriptor.owner in self.certain else set())
        return super()._by_acl(descriptor) | most_rights(descriptor, held, self._is_in_doubt)

    def _file_masks(self, security: FileSecurity) -> tuple[RightsMask, RightsMask]:
        by_acl, own = super()._file_masks(security)
        return by_acl, own._replace(allowed=own.allowed | by_acl.allowed & ~_OWNERS_ALONE)

    def _by_samba_version(self, security: FileSecurity, own: RightsMask) -> list[RightsMask]:
        corrected, *more = super()._by_samba_version(security, own)
        without_owner = self._by_acl(replace(security.descriptor, owner=None)) if more else 0
        return [corrected._replace(allowed=corrected.allowed | without_owner & _ADDS)]
