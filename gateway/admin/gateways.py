"""The gateways that are connected to the admin service, and sending them errands."""

import asyncio
import itertools
from collections.abc import AsyncIterator

import grpc

from gateway.admin.audit import Audit
from gateway.api import gateway_pb2 as pb
from gateway.api.gateway_pb2_grpc import GatewayServiceServicer
from gateway.api.policy_pb2 import WatchResponse
from gateway.common.errors import UnavailableError
from gateway.grpc_support.interceptor import CallContext, RequestError, invalid

_ERRAND_SECONDS = 60
_CODES = {code.value[0]: code for code in grpc.StatusCode}


class ConnectedGateway:
    """One gateway's Attend stream, with the errands that it has yet to answer."""

    def __init__(self, hello: pb.Hello) -> None:
        self.name = hello.name
        self.exports = frozenset(hello.exports)
        # From an errand that takes too long until its next outcome.
        self.is_stalled = False
        # None ends the call.
        self.errands: asyncio.Queue[pb.AttendResponse | None] = asyncio.Queue()
        self._outcomes: dict[int, asyncio.Future[pb.Outcome]] = {}
        self._ids = itertools.count(1)
        self._has_left = False

    async def ask(self, errand: pb.AttendResponse, seconds: float = _ERRAND_SECONDS) -> pb.Outcome:
        number = next(self._ids)
        sent = pb.AttendResponse()
        sent.CopyFrom(errand)
        sent.id = number
        self._outcomes[number] = asyncio.get_running_loop().create_future()
        self.errands.put_nowait(sent)
        try:
            async with asyncio.timeout(0 if self._has_left else seconds):
                outcome = await self._outcomes[number]
        except TimeoutError:
            self.is_stalled = True
            raise UnavailableError(f"the gateway {self.name} does not answer") from None
        finally:
            del self._outcomes[number]
        if outcome.HasField("failure"):
            failure = outcome.failure
            code = _CODES.get(failure.code) or grpc.StatusCode.UNKNOWN
            raise RequestError(code, failure.field, failure.cause)
        return outcome

    def take(self, outcome: pb.Outcome) -> None:
        self.is_stalled, waiter = False, self._outcomes.get(outcome.id)
        if waiter and not waiter.done():
            waiter.set_result(outcome)

    def leave(self) -> None:
        self._has_left = True
        self.errands.put_nowait(None)
        for waiter in self._outcomes.values():
            if not waiter.done():
                waiter.set_exception(UnavailableError(f"the gateway {self.name} has stopped"))


class GatewayRegistry(GatewayServiceServicer):
    """The GatewayService of gateway.proto, and the list of the gateways that have called it."""

    def __init__(self, audit: Audit) -> None:
        self._gateways: list[ConnectedGateway] = []
        self._audit = audit

    async def Attend(
        self, request_iterator: AsyncIterator[pb.AttendRequest], context: CallContext
    ) -> AsyncIterator[pb.AttendResponse]:
        messages = aiter(request_iterator)
        first = await anext(messages, None)
        if not (first and first.hello.name):
            raise invalid("hello", "a gateway must begin with it")
        gateway = ConnectedGateway(first.hello)
        listener = asyncio.create_task(self._listen(gateway, messages))
        self._gateways.append(gateway)
        try:
            yield pb.AttendResponse(catch_up=WatchResponse())  # It says that we are listening.
            while errand := await gateway.errands.get():
                yield errand
        finally:
            self._gateways.remove(gateway)
            gateway.leave()
            listener.cancel()

    async def RecordChange(
        self, request: pb.RecordChangeRequest, context: CallContext
    ) -> pb.RecordChangeResponse:
        await self._audit.by_root(request)
        return pb.RecordChangeResponse()

    async def ask_one(self, export: str, errand: pb.AttendResponse) -> pb.Outcome:
        """Send an errand to any one gateway of an export, for what all would answer alike."""
        return await min(self._require_serving(export), key=lambda g: g.is_stalled).ask(errand)

    async def ask_all(self, export: str | None, errand: pb.AttendResponse) -> list[pb.Outcome]:
        return await asyncio.gather(
            *(gateway.ask(errand) for gateway in self._require_serving(export))
        )

    async def ask_responsive(
        self, export: str | None, errand: pb.AttendResponse, seconds: float
    ) -> list[pb.Outcome]:
        """Send an errand to every gateway that is not stalled, and return what they answer."""
        asked = (one.ask(errand, seconds) for one in self.serving(export) if not one.is_stalled)
        outcomes = await asyncio.gather(*asked, return_exceptions=True)
        return [outcome for outcome in outcomes if isinstance(outcome, pb.Outcome)]

    def serving(self, export: str | None) -> list[ConnectedGateway]:
        """Return the gateways that serve an export, or with None all."""
        return [one for one in self._gateways if export is None or export in one.exports]

    def _require_serving(self, export: str | None) -> list[ConnectedGateway]:
        if gateways := self.serving(export):
            return gateways
        what = f"a gateway that serves {export}" if export else "a running gateway"
        raise UnavailableError(f"this needs {what}; start `abegate serve`")

    async def _listen(
        self, gateway: ConnectedGateway, messages: AsyncIterator[pb.AttendRequest]
    ) -> None:
        try:
            async for message in messages:
                if message.HasField("denial"):
                    await self._audit.denied(gateway.name, message.denial)
                elif message.HasField("hello"):  # It has been reloaded.
                    gateway.exports = frozenset(message.hello.exports)
                else:
                    gateway.take(message.outcome)
        finally:
            gateway.leave()
