"""Policy values to and from their protobuf messages."""

from dataclasses import asdict

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid
from gateway.api import policy_pb2 as pb
from gateway.policy.values import Decision, ExportState, Identity, Subject, subject_of


def identity_message(identity: Identity) -> pb.Identity:
    return pb.Identity(
        name=identity.name, user_sids=identity.user_sids, group_sids=sorted(identity.group_sids)
    )


def identity_from(message: pb.Identity) -> Identity:
    return Identity(
        message.name, tuple(map(Sid, message.user_sids)), frozenset(map(Sid, message.group_sids))
    )


def principal_message(sid: Sid, principal: Principal) -> pb.Principal:
    return pb.Principal(sid=sid, is_group=principal.is_group, unix_id=principal.unix_id)


def principal_from(message: pb.Principal) -> Principal:
    return Principal(message.is_group, message.unix_id if message.HasField("unix_id") else None)


def subject_message(subject: Subject) -> pb.Entry:
    return pb.Entry(security_descriptor=subject.raw_descriptor, dos_attributes=subject.attributes)


def subject_from(message: pb.Entry) -> Subject:
    return subject_of(message.security_descriptor, message.dos_attributes)


def decision_message(decision: Decision) -> pb.Decision:
    return pb.Decision(**asdict(decision))


def decision_from(message: pb.Decision) -> Decision:
    return Decision(*(getattr(message, name) for name in Decision.__match_args__))


def state_message(state: ExportState) -> pb.ExportState:
    return pb.ExportState(**asdict(state))


def state_from(message: pb.ExportState) -> ExportState:
    return ExportState(*(getattr(message, name) for name in ExportState.__match_args__))
