"""The gateways that attend this service, and sending them on errands."""

import asyncio
import itertools
from collections.abc import AsyncIterator

import grpc

from gateway.admin.audit import Audit
from gateway.api import gateway_pb2 as pb
from gateway.api.gateway_pb2_grpc import GatewayServiceServicer
from gateway.api.policy_pb2 import WatchResponse
from gateway.common.errors import UnavailableError
from gateway.policy.calls import Context, RequestError, invalid

_ERRAND_SECONDS = 60
_CODES = {code.value[0]: code for code in grpc.StatusCode}


class Gateway:
    def __init__(self, name: str) -> None:
        self.name = name
        # None ends the call.
        self.errands: asyncio.Queue[pb.AttendResponse | None] = asyncio.Queue()
        self._outcomes: dict[int, asyncio.Future[pb.Outcome]] = {}
        self._ids = itertools.count(1)
        self._has_left = False

    async def ask(self, errand: pb.AttendResponse, seconds: float = _ERRAND_SECONDS) -> pb.Outcome:
        number, sent = next(self._ids), pb.AttendResponse()
        sent.CopyFrom(errand)
        sent.id = number
        self._outcomes[number] = asyncio.get_running_loop().create_future()
        self.errands.put_nowait(sent)
        try:
            outcome = await asyncio.wait_for(
                self._outcomes[number], 0 if self._has_left else seconds
            )
        except TimeoutError:
            raise UnavailableError(f"the gateway {self.name} does not answer") from None
        finally:
            del self._outcomes[number]
        if outcome.HasField("failure"):
            failure = outcome.failure
            code = _CODES.get(failure.code) or grpc.StatusCode.UNKNOWN
            raise RequestError(code, failure.field, failure.cause)
        return outcome

    def take(self, outcome: pb.Outcome) -> None:
        waiter = self._outcomes.get(outcome.id)
        if waiter and not waiter.done():
            waiter.set_result(outcome)

    def leave(self) -> None:
        self._has_left = True
        self.errands.put_nowait(None)
        for waiter in self._outcomes.values():
            if not waiter.done():
                waiter.set_exception(UnavailableError(f"the gateway {self.name} has stopped"))


class Fleet(GatewayServiceServicer):
    def __init__(self, audit: Audit) -> None:
        self.gateways: list[Gateway] = []
        self._audit = audit

    async def Attend(
        self, request_iterator: AsyncIterator[pb.AttendRequest], context: Context
    ) -> AsyncIterator[pb.AttendResponse]:
        messages = aiter(request_iterator)
        first = await anext(messages, None)
        if not (first and first.name):
            raise invalid("name", "a gateway must begin with it")
        gateway = Gateway(first.name)
        listener = asyncio.create_task(self._listen(gateway, messages))
        self.gateways.append(gateway)
        try:
            yield pb.AttendResponse(catch_up=WatchResponse())  # It says that we are listening.
            while errand := await gateway.errands.get():
                yield errand
        finally:
            self.gateways.remove(gateway)
            gateway.leave()
            listener.cancel()

    async def ask_one(self, errand: pb.AttendResponse) -> pb.Outcome:
        """For what every gateway would answer alike."""
        return await self._attending()[0].ask(errand)

    async def ask_all(self, errand: pb.AttendResponse) -> list[pb.Outcome]:
        return await asyncio.gather(*(gateway.ask(errand) for gateway in self._attending()))

    async def ask_around(self, errand: pb.AttendResponse, seconds: float) -> list[pb.Outcome]:
        """Those that fail are passed over."""
        asked = (gateway.ask(errand, seconds) for gateway in self.gateways)
        outcomes = await asyncio.gather(*asked, return_exceptions=True)
        return [outcome for outcome in outcomes if isinstance(outcome, pb.Outcome)]

    def _attending(self) -> list[Gateway]:
        if not self.gateways:
            raise UnavailableError("this needs a running gateway; start `abegate serve`")
        return self.gateways

    async def _listen(self, gateway: Gateway, messages: AsyncIterator[pb.AttendRequest]) -> None:
        try:
            async for message in messages:
                if message.HasField("denial"):
                    await self._audit.denied(gateway.name, message.denial)
                else:
                    gateway.take(message.outcome)
        finally:
            gateway.leave()
