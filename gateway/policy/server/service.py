"""The gRPC methods of the policy service."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence

import grpc

from gateway.acl.inheritance import inherit
from gateway.acl.principal import Principal
from gateway.acl.sid import Sid, is_sid
from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceServicer
from gateway.common.errors import FileError
from gateway.common.users import UnixUser
from gateway.grpc_support.interceptor import CallContext, RequestError, invalid, not_found
from gateway.policy import messages
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.engine import upper_bound
from gateway.policy.model.rules import Rule
from gateway.policy.model.values import file_security
from gateway.policy.server.export import ExportPolicy

HEARTBEAT_SECONDS = 1.0
_ID_SECONDS = 300


class PolicyService(PolicyServiceServicer):
    """The PolicyService of policy.proto, which describes each method."""

    def __init__(self) -> None:
        # Always the same dict, as the admin service shares it.
        self.exports: dict[str, ExportPolicy] = {}
        self._rules: list[Rule] = []
        self._changed = asyncio.Event()

    def announce_change(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def set_exports(self, exports: Sequence[ExportPolicy]) -> None:
        self.exports.clear()
        self.exports.update((export_policy.path, export_policy) for export_policy in exports)
        self.set_rules(self._rules)

    def set_rules(self, rules: Iterable[Rule]) -> None:
        self._rules = list(rules)
        for export_policy in self.exports.values():
            export_policy.set_rules(self._rules)
        self.announce_change()

    def heartbeat(self) -> pb.WatchResponse:
        states = [export_policy.state() for export_policy in self.exports.values()]
        return pb.WatchResponse(exports=map(messages.state_message, states))

    async def ResolveIdentity(
        self, request: pb.ResolveIdentityRequest, context: CallContext
    ) -> pb.ResolveIdentityResponse:
        export_policy = self._export(request.export)
        user = messages.user_from(request)
        if isinstance(user, UnixUser) and user.gids:  # Those of NFS clients always have one.
            export_policy.claims[user.uid] = user.gids
        own, seconds = await export_policy.own_token(user)
        identity = messages.user_token_message(await export_policy.on_share(own))
        return pb.ResolveIdentityResponse(identity=identity, valid_seconds=seconds)

    async def ResolveSids(
        self, request: pb.ResolveSidsRequest, context: CallContext
    ) -> pb.ResolveSidsResponse:
        export_policy = self._export(request.export)
        sids = [_sid("sids", text) for text in request.sids]
        found = await export_policy.look_up(IdMap.principals, sids)
        is_complete = len(found) == len(set(sids)) and not any(
            one.name and one.unix_id is None for one in found.values()
        )
        return pb.ResolveSidsResponse(
            principals=[messages.principal_message(*pair) for pair in found.items()],
            valid_seconds=export_policy.lifetime(_ID_SECONDS, is_complete),
        )

    async def ResolveUnixIds(
        self, request: pb.ResolveUnixIdsRequest, context: CallContext
    ) -> pb.ResolveUnixIdsResponse:
        export_policy = self._export(request.export)
        wanted = {Principal(False, uid) for uid in request.uids}
        wanted |= {Principal(True, gid) for gid in request.gids}
        found = await export_policy.look_up(IdMap.sids, wanted)
        return pb.ResolveUnixIdsResponse(
            principals=[messages.principal_message(*pair) for pair in found.items()],
            valid_seconds=export_policy.lifetime(
                _ID_SECONDS, not any(map(Principal.of_unix_sid, found))
            ),
        )

    async def ResolveName(
        self, request: pb.ResolveNameRequest, context: CallContext
    ) -> pb.ResolveNameResponse:
        export_policy = self._export(request.export)
        sid = await export_policy.look_up(IdMap.by_nfs_name, request.name, request.is_group)
        return pb.ResolveNameResponse(sid=sid or "")

    async def Inherit(self, request: pb.InheritRequest, context: CallContext) -> pb.InheritResponse:
        self._export(request.export)
        owner, group = _sid("owner", request.owner), _sid("group", request.group)
        child = inherit(
            file_security(request.parent, 0).descriptor, owner, group, request.is_directory
        )
        try:
            return pb.InheritResponse(security_descriptor=child.pack())
        except FileError as error:
            raise RequestError(grpc.StatusCode.OUT_OF_RANGE, "parent", str(error)) from error

    async def Evaluate(
        self, request: pb.EvaluateRequest, context: CallContext
    ) -> pb.EvaluateResponse:
        user_token = messages.user_token_from(request.identity)
        evaluator = self._export(request.export).evaluator(user_token, request.scope)
        found = upper_bound.decisions(evaluator, map(messages.security_from, request.entries))
        return pb.EvaluateResponse(decisions=map(messages.decision_message, found))

    async def Watch(
        self, request: pb.WatchRequest, context: CallContext
    ) -> AsyncIterator[pb.WatchResponse]:
        while True:
            changed = self._changed
            yield self.heartbeat()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS):
                    await changed.wait()

    def _export(self, export: str) -> ExportPolicy:
        if export not in self.exports:
            raise not_found("export", f"{export!r} is not exported")
        return self.exports[export]


def _sid(field: str, text: str) -> Sid:
    if not is_sid(text):
        raise invalid(field, f"{text!r} is not a SID")
    return Sid(text)
