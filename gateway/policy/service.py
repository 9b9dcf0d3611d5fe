"""The gRPC methods of the policy service."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Any, NoReturn

import grpc
from google.protobuf import any_pb2
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from gateway.acl.inheritance import inherit
from gateway.acl.sid import Sid, is_sid
from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceServicer
from gateway.common.errors import UnavailableError
from gateway.policy import messages
from gateway.policy.source import ExportSource
from gateway.policy.values import subject_of

HEARTBEAT_SECONDS = 1.0

Context = grpc.aio.ServicerContext[Any, Any]


class PolicyService(PolicyServiceServicer):
    def __init__(self, sources: Sequence[ExportSource]) -> None:
        self._sources = {source.path: source for source in sources}
        self._changed = asyncio.Event()

    def announce_change(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def ResolveIdentity(
        self, request: pb.ResolveIdentityRequest, context: Context
    ) -> pb.ResolveIdentityResponse:
        async with self._source(request.export, context) as source:
            identity = await source.resolve_identity(request.uid, tuple(request.gids))
            return pb.ResolveIdentityResponse(
                identity=messages.identity_message(identity), valid_seconds=source.max_age
            )

    async def ResolveSids(
        self, request: pb.ResolveSidsRequest, context: Context
    ) -> pb.ResolveSidsResponse:
        async with self._source(request.export, context) as source:
            await _require_sids(context, "sids", *request.sids)
            found = await source.resolve_sids(list(map(Sid, request.sids)))
            return pb.ResolveSidsResponse(
                principals=[messages.principal_message(*pair) for pair in found.items()]
            )

    async def ResolveUnixIds(
        self, request: pb.ResolveUnixIdsRequest, context: Context
    ) -> pb.ResolveUnixIdsResponse:
        async with self._source(request.export, context) as source:
            found = await source.resolve_unix_ids(list(request.uids), list(request.gids))
            return pb.ResolveUnixIdsResponse(
                principals=[messages.principal_message(*pair) for pair in found.items()]
            )

    async def Inherit(self, request: pb.InheritRequest, context: Context) -> pb.InheritResponse:
        async with self._source(request.export, context):
            await _require_sids(context, "owner", request.owner)
            await _require_sids(context, "group", request.group)
            parent = subject_of(request.parent, 0).descriptor
            child = inherit(parent, Sid(request.owner), Sid(request.group), request.is_directory)
            return pb.InheritResponse(security_descriptor=child.pack())

    async def Evaluate(self, request: pb.EvaluateRequest, context: Context) -> pb.EvaluateResponse:
        async with self._source(request.export, context) as source:
            subjects = list(map(messages.subject_from, request.entries))
            decisions = source.evaluate(messages.identity_from(request.identity), subjects)
            return pb.EvaluateResponse(decisions=map(messages.decision_message, decisions))

    async def Watch(
        self, request: pb.WatchRequest, context: Context
    ) -> AsyncIterator[pb.WatchResponse]:
        while True:
            changed = self._changed
            states = [source.state() for source in self._sources.values()]
            yield pb.WatchResponse(exports=map(messages.state_message, states))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), HEARTBEAT_SECONDS)

    @contextlib.asynccontextmanager
    async def _source(self, export: str, context: Context) -> AsyncIterator[ExportSource]:
        if export not in self._sources:
            await _reject(
                context, grpc.StatusCode.NOT_FOUND, "export", f"{export[:200]!r} is not exported"
            )
        try:
            yield self._sources[export]
        except UnavailableError as error:
            await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))


async def _require_sids(context: Context, field: str, *texts: str) -> None:
    for text in texts:
        if not is_sid(text):
            code = grpc.StatusCode.INVALID_ARGUMENT
            await _reject(context, code, field, f"{text[:200]!r} is not a SID")


async def _reject(context: Context, code: grpc.StatusCode, field: str, cause: str) -> NoReturn:
    violation = error_details_pb2.BadRequest.FieldViolation(field=field, description=cause)
    detail = any_pb2.Any()
    detail.Pack(error_details_pb2.BadRequest(field_violations=[violation]))
    rich = status_pb2.Status(code=code.value[0], message=f"{field}: {cause}", details=[detail])
    status = rpc_status.to_status(rich)
    await context.abort(status.code, status.details, status.trailing_metadata)
