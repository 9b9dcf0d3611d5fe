"""A gateway's standing Attend call to the admin service."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable

import grpc

from gateway.admin.agent.clients import ClientRequests
from gateway.admin.agent.files import FileRequests
from gateway.admin.agent.rule_directories import RuleDirectoryFinder
from gateway.api import gateway_pb2 as pb
from gateway.api.admin_pb2 import GatewayStatus
from gateway.api.gateway_pb2_grpc import GatewayServiceStub
from gateway.api.policy_pb2 import WatchResponse
from gateway.common.errors import FileError, SetupError
from gateway.common.tasks import BackgroundTasks
from gateway.grpc_support.interceptor import RequestError
from gateway.policy.client.connection import PolicyClient
from gateway.view.interface.reports import ClientReporting, Denials
from gateway.view.namespace import Namespace

log = logging.getLogger(__name__)

_START_SECONDS = 10
_RETRY_SECONDS = 0.2


class _Stream:
    """One Attend call, on which several tasks write."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self.call = GatewayServiceStub(channel).Attend()
        self.is_up = asyncio.Event()
        self._writing = asyncio.Lock()

    async def send(self, message: pb.AttendRequest) -> None:
        """Write a message. A failure is ignored, since the task that reads will notice it."""
        async with self._writing:
            with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
                await self.call.write(message)


class Agent:
    """Keeps a gateway connected to the admin service, runs its errands and reports denials."""

    def __init__(
        self,
        name: str,
        policy: PolicyClient,
        namespace: Namespace,
        reporter: ClientReporting,
        denials: Denials,
        status: Callable[[], Awaitable[GatewayStatus]],
    ) -> None:
        self.is_connected = asyncio.Event()
        self.tasks = BackgroundTasks()
        self._name = name
        self._policy = policy
        self._namespace = namespace
        self._stream: _Stream | None = None
        self._finder = RuleDirectoryFinder(namespace)
        self._denials = denials
        self._status = status
        self._files = FileRequests(namespace)
        self._clients = ClientRequests(name, namespace, reporter)

    async def run(self) -> None:
        while True:
            stream = self._stream = _Stream(self._policy.channel)
            denial_task = self.tasks.start(self._report_denials(stream))
            try:
                await self.say_hello()
                async for errand in stream.call:
                    stream.is_up.set()
                    self.is_connected.set()
                    self.tasks.start(self._run(stream, errand))
            except grpc.RpcError:
                pass  # The policy client logs the outage.
            finally:
                denial_task.cancel()
                stream.call.cancel()
            await asyncio.sleep(_RETRY_SECONDS)

    async def say_hello(self) -> None:
        """Tell the service this gateway's exports: first on every stream, and after each reload."""
        hello = pb.Hello(name=self._name, exports=[one.path for one in self._namespace.exports])
        if self._stream:
            await self._stream.send(pb.AttendRequest(hello=hello))

    async def _report_denials(self, stream: _Stream) -> None:
        await stream.is_up.wait()  # Until then they keep their places in the queue.
        while True:
            denial = await self._clients.describe(await self._denials.waiting.get())
            await stream.send(pb.AttendRequest(denial=denial))

    async def _run(self, stream: _Stream, errand: pb.AttendResponse) -> None:
        try:
            outcome = await self._outcome(errand)
        except RequestError as error:
            outcome = _failure(error)
        except FileError as error:
            outcome = _failure(RequestError(grpc.StatusCode.UNAVAILABLE, "", str(error)))
        except Exception:
            log.exception("an administrator's request failed")
            cause = f"the gateway {self._name} failed; see its log"
            outcome = _failure(RequestError(grpc.StatusCode.INTERNAL, "", cause))
        outcome.id = errand.id
        await stream.send(pb.AttendRequest(outcome=outcome))

    async def _outcome(self, errand: pb.AttendResponse) -> pb.Outcome:
        files = self._files
        match errand.WhichOneof("errand"):
            case "inspect":
                return pb.Outcome(inspect=await files.inspect(errand.inspect))
            case "list_folder":
                return pb.Outcome(list_folder=await files.list_folder(errand.list_folder))
            case "set_attributes":
                return pb.Outcome(set_attributes=await files.set_attributes(errand.set_attributes))
            case "secure":
                return pb.Outcome(secure=await files.secure(errand.secure))
            case "find_folders":
                return pb.Outcome(find_folders=await self._finder.find(errand.find_folders))
            case "catch_up":
                await self._policy.catch_up({e.export: e.epoch for e in errand.catch_up.exports})
                return pb.Outcome(catch_up=WatchResponse())
            case "list_clients":
                return pb.Outcome(list_clients=await self._clients.all())
            case "get_status":
                return pb.Outcome(get_status=await self._status())
            case "evict":
                return pb.Outcome(evict=await self._clients.evict(errand.evict.id))
        cause = f"the gateway {self._name} is too old for this request"
        raise RequestError(grpc.StatusCode.UNIMPLEMENTED, "", cause)


@contextlib.asynccontextmanager
async def run_agent(
    name: str,
    policy: PolicyClient,
    namespace: Namespace,
    reporter: ClientReporting,
    denials: Denials,
    status: Callable[[], Awaitable[GatewayStatus]],
) -> AsyncIterator[Agent]:
    agent = Agent(name, policy, namespace, reporter, denials, status)
    agent.tasks.start(agent.run())
    try:
        try:
            await asyncio.wait_for(agent.is_connected.wait(), _START_SECONDS)
        except TimeoutError:
            raise SetupError(
                "the policy service does not take this gateway on", "see its log"
            ) from None
        yield agent
    finally:
        await agent.tasks.stop()


def _failure(error: RequestError) -> pb.Outcome:
    return pb.Outcome(
        failure=pb.Failure(code=error.code.value[0], field=error.field, cause=error.cause)
    )
