"""What happens around every gRPC call: the caller's role is checked, and errors get their codes."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import grpc
from google.protobuf import any_pb2, descriptor_pb2, descriptor_pool
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from gateway.common.errors import FileError
from gateway.config.schema import RolesConfig

log = logging.getLogger(__name__)

CallContext = grpc.aio.ServicerContext[Any, Any]
# Takes the caller's name and the method's.
OnRefusal = Callable[[str, str], Awaitable[None]]

# The name in the caller's certificate. A Unix socket tells gRPC of none.
caller_name: ContextVar[str] = ContextVar("caller", default="socket")

_OPEN_TO_EVERY_CERTIFICATE = ("/grpc.health.v1.Health/", "/grpc.reflection.")
_ENDLESS = ("/Watch", "/Attend", "/ReadAudit")
_NO_SIDE_EFFECTS = descriptor_pb2.MethodOptions.NO_SIDE_EFFECTS


class RequestError(Exception):
    """A call's failure, with its gRPC code and any field of the request that is at fault."""

    def __init__(self, code: grpc.StatusCode, field: str, cause: str) -> None:
        super().__init__(f"{field}: {cause}" if field else cause)
        self.code = code
        self.field = field
        self.cause = cause


def invalid(field: str, cause: str) -> RequestError:
    return RequestError(grpc.StatusCode.INVALID_ARGUMENT, field, cause)


def not_found(field: str, cause: str) -> RequestError:
    return RequestError(grpc.StatusCode.NOT_FOUND, field, cause)


def _log_if_unexpected(method: str, call: asyncio.Future[Any]) -> None:
    error = None if call.cancelled() else call.exception()
    if error and not isinstance(error, RequestError | FileError):
        log.error("%s failed", method, exc_info=error)


class RoleInterceptor(grpc.aio.ServerInterceptor):
    """Checks each caller's certificate against the roles, and turns errors into gRPC statuses."""

    def __init__(self, roles: RolesConfig | None, on_refusal: OnRefusal) -> None:
        """Without `roles` everybody who could connect may call everything."""
        self._roles = roles
        self._on_refusal = on_refusal
        # Those that end by themselves.
        self.calls_in_progress = 0

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        handler = await continuation(handler_call_details)
        method = handler_call_details.method
        if handler is None or method.startswith(_OPEN_TO_EVERY_CERTIFICATE):
            return handler
        arity = "stream" if handler.request_streaming else "unary"
        kind = f"{arity}_{'stream' if handler.response_streaming else 'unary'}"
        serve = getattr(handler, kind)

        async def answer(request: Any, context: CallContext) -> Any:
            async with self._guarding(method, context):
                # A change is finished and recorded even if its caller hangs up.
                call = asyncio.ensure_future(serve(request, context))
                try:
                    await asyncio.wait([call])
                except asyncio.CancelledError:
                    call.add_done_callback(partial(_log_if_unexpected, method))
                    raise
                return call.result()

        async def stream(request: Any, context: CallContext) -> AsyncIterator[Any]:
            async with (
                self._guarding(method, context),
                contextlib.aclosing(serve(request, context)) as responses,
            ):
                async for response in responses:
                    yield response

        return handler._replace(**{kind: stream if handler.response_streaming else answer})

    @contextlib.asynccontextmanager
    async def _guarding(self, method: str, context: CallContext) -> AsyncIterator[None]:
        weight = not method.endswith(_ENDLESS)
        self.calls_in_progress += weight
        try:
            if self._roles:
                await self._admit(self._roles, method, _names_of(context))
            yield
        except RequestError as error:
            await _abort(context, error)
        except FileError as error:
            await _abort(context, RequestError(grpc.StatusCode.UNAVAILABLE, "", str(error)))
        except Exception:
            log.exception("%s failed", method)
            await context.abort(grpc.StatusCode.INTERNAL, "the service failed; see its log")
        finally:
            self.calls_in_progress -= weight

    async def _admit(self, roles: RolesConfig, method: str, names: list[str]) -> None:
        needed = _roles_for(method)
        holders = {name.casefold() for role in needed for name in getattr(roles, role)}
        if name := next((name for name in names if name.casefold() in holders), None):
            caller_name.set(name)
            return
        name = names[0] if names else "a certificate without a name"
        await self._on_refusal(name, method)
        cause = f"{name} is not among the {' or '.join(needed)} under [policy.roles]"
        raise RequestError(grpc.StatusCode.PERMISSION_DENIED, "", cause)


def _roles_for(method: str) -> tuple[str, ...]:
    if not method.startswith("/abegate.v1.AdminService/"):
        return ("gateways",)
    described = descriptor_pool.Default().FindMethodByName(method[1:].replace("/", "."))
    only_reads = described.GetOptions().idempotency_level == _NO_SIDE_EFFECTS
    return ("readers", "admins") if only_reads else ("admins",)


def _names_of(context: CallContext) -> list[str]:
    facts = context.auth_context()
    keys = ("x509_common_name", "x509_subject_alternative_name")
    return [name.decode(errors="replace") for key in keys for name in facts.get(key, ())]


async def _abort(context: CallContext, error: RequestError) -> None:
    cause = error.cause if len(error.cause) <= 400 else f"{error.cause[:200]}…{error.cause[-200:]}"
    error = RequestError(error.code, error.field, cause)  # Trailers are limited in size.
    rich = status_pb2.Status(code=error.code.value[0], message=str(error))
    if error.field:
        violation = error_details_pb2.BadRequest.FieldViolation(
            field=error.field, description=cause
        )
        detail = any_pb2.Any()
        detail.Pack(error_details_pb2.BadRequest(field_violations=[violation]))
        rich.details.append(detail)
    status = rpc_status.to_status(rich)
    await context.abort(status.code, status.details, status.trailing_metadata)
