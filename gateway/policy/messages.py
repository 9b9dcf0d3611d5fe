"""Policy values to and from their protobuf messages."""

from typing import Literal

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid
from gateway.api import policy_pb2 as pb
from gateway.api import rules_pb2
from gateway.common.users import KerberosUser, UnixUser, User
from gateway.grpc_support.interceptor import invalid
from gateway.policy.model.rules import HIDEABLE, Hiding, Rule, Scope, Settings
from gateway.policy.model.values import (
    Decision,
    ExportState,
    FileSecurity,
    UserToken,
    file_security,
)

_ABE: dict[rules_pb2.Abe.ValueType, Literal["on", "off", "share"] | None] = {
    rules_pb2.ABE_UNSPECIFIED: None,
    rules_pb2.ABE_ON: "on",
    rules_pb2.ABE_OFF: "off",
    rules_pb2.ABE_SHARE: "share",
}
_OFFLINE: dict[rules_pb2.Offline.ValueType, Literal["recall", "deny"] | None] = {
    rules_pb2.OFFLINE_UNSPECIFIED: None,
    rules_pb2.OFFLINE_RECALL: "recall",
    rules_pb2.OFFLINE_DENY: "deny",
}


def user_message(export: str, user: User) -> pb.ResolveIdentityRequest:
    if isinstance(user, UnixUser):
        return pb.ResolveIdentityRequest(export=export, uid=user.uid, gids=user.gids)
    kerberos = pb.KerberosUser(
        principal=user.principal,
        own_realm=user.is_of_own_realm,
        account_name=user.account_name,
        account_sid=user.account_sid,
    )
    # A service that knows nothing of Kerberos must not take the caller for root.
    return pb.ResolveIdentityRequest(export=export, uid=2**32 - 1, kerberos=kerberos)


def user_from(message: pb.ResolveIdentityRequest) -> User:
    if message.HasField("kerberos"):
        user = message.kerberos
        return KerberosUser(user.principal, user.own_realm, user.account_name, user.account_sid)
    return UnixUser(message.uid, tuple(message.gids))


def user_token_message(user_token: UserToken) -> pb.Identity:
    return pb.Identity(
        name=user_token.name,
        user_sids=user_token.user_sids,
        group_sids=sorted(user_token.group_sids),
        uid=user_token.uid,
        primary_group=user_token.primary_group or "",
        deny_only_sids=sorted(user_token.deny_only_sids),
        has_hosts_groups=user_token.has_hosts_groups,
        runs_as_root=user_token.runs_as_root,
        is_guest=user_token.is_guest,
        signed_in=user_token_message(user_token.signed_in) if user_token.signed_in else None,
        is_mounter=user_token.is_mounter,
        is_administrator=user_token.is_administrator,
    )


def user_token_from(message: pb.Identity) -> UserToken:
    return UserToken(
        message.name,
        tuple(map(Sid, message.user_sids)),
        frozenset(map(Sid, message.group_sids)),
        message.uid if message.HasField("uid") else None,
        Sid(message.primary_group) or None,
        frozenset(map(Sid, message.deny_only_sids)),
        message.has_hosts_groups,
        message.runs_as_root,
        message.is_guest,
        user_token_from(message.signed_in) if message.HasField("signed_in") else None,
        message.is_mounter,
        message.is_administrator,
    )


def principal_message(sid: Sid, principal: Principal) -> pb.Principal:
    return pb.Principal(
        sid=sid, is_group=principal.is_group, unix_id=principal.unix_id, name=principal.name
    )


def principal_from(message: pb.Principal) -> Principal:
    unix_id = message.unix_id if message.HasField("unix_id") else None
    return Principal(message.is_group, unix_id, message.name)


def security_message(security: FileSecurity) -> pb.Entry:
    return pb.Entry(
        security_descriptor=security.raw_descriptor,
        dos_attributes=security.attributes,
        mode=security.mode,
        sticky=security.sticky,
    )


def security_from(message: pb.Entry) -> FileSecurity:
    return file_security(message.security_descriptor, message.dos_attributes)._replace(
        mode=message.mode if message.HasField("mode") else None,
        sticky=message.sticky if message.HasField("sticky") else None,
    )


def decision_message(decision: Decision) -> pb.Decision:
    return pb.Decision(**{name: getattr(decision, name) for name in Decision.__match_args__})


def decision_from(message: pb.Decision) -> Decision:
    return Decision(*(getattr(message, name) for name in Decision.__match_args__))


def state_message(state: ExportState) -> pb.ExportState:
    return pb.ExportState(
        export=state.export,
        source=state.fingerprint,
        epoch=state.epoch,
        has_abe=state.has_abe,
        outage=state.outage,
        rules=map(rule_message, state.rules),
        accounts_epoch=state.accounts_epoch,
    )


def state_from(message: pb.ExportState) -> ExportState:
    rules = tuple(map(rule_from, message.rules))
    return ExportState(
        message.export,
        message.source,
        message.epoch,
        message.has_abe,
        message.outage,
        rules,
        message.accounts_epoch,
    )


def scope_message(scope: Scope) -> pb.Scope:
    return pb.Scope(
        rules=map(rule_message, scope.rules), doubtful=map(rule_message, scope.doubtful)
    )


def scope_from(message: pb.Scope, share_has_abe: bool) -> Scope:
    rules, doubtful = map(rule_from, message.rules), map(rule_from, message.doubtful)
    return Scope(share_has_abe, tuple(rules), tuple(doubtful))


def rule_message(rule: Rule) -> rules_pb2.Rule:
    abe, hide, offline, globs = rule.settings
    settings = rules_pb2.RuleSettings(
        abe=next(number for number, word in _ABE.items() if word == abe),
        hide=hide and rules_pb2.Hiding(attributes=hide.names, excepted=sorted(hide.excepted)),
        offline=next(number for number, word in _OFFLINE.items() if word == offline),
        uncacheable_files=None if globs is None else rules_pb2.Globs(patterns=globs),
    )
    return rules_pb2.Rule(
        path=rule.path, settings=settings, file_id=rule.file_id, missing=rule.is_missing
    )


def rule_from(message: rules_pb2.Rule) -> Rule:
    return Rule(message.path, settings_from(message.settings), message.file_id, message.missing)


def settings_from(message: rules_pb2.RuleSettings, field: str = "settings") -> Settings:
    """Return a rule's settings, or raise. `field` is where the message stands in the request."""
    for name, words in (("abe", _ABE), ("offline", _OFFLINE)):
        if getattr(message, name) not in words:
            raise invalid(f"{field}.{name}", f"{getattr(message, name)} is none of its values")
    if unknown := set(message.hide.attributes) - HIDEABLE.keys():
        cause = f"{min(unknown)!r} is none of {', '.join(HIDEABLE)}"
        raise invalid(f"{field}.hide.attributes", cause)
    hide = Hiding.of(message.hide.attributes, map(Sid, message.hide.excepted))
    return Settings(
        _ABE[message.abe],
        hide if message.HasField("hide") else None,
        _OFFLINE[message.offline],
        tuple(message.uncacheable_files.patterns)
        if message.HasField("uncacheable_files")
        else None,
    )
