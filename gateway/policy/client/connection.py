"""A gateway's connection to the policy service, wherever that runs."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Mapping, Sequence

import grpc

from gateway.api import policy_pb2 as pb
from gateway.api.policy_pb2_grpc import PolicyServiceStub
from gateway.common.errors import SetupError, UnavailableError
from gateway.common.tasks import BackgroundTasks
from gateway.config.schema import Config, ExportConfig
from gateway.grpc_support.channels import open_channel
from gateway.policy import messages
from gateway.policy.client.audit import AuditClient
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import export_fingerprint

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 3.0
_START_SECONDS = 10.0
_RETRY_SECONDS = 0.2


class PolicyClient:
    """Follows the policy service's Watch stream, and holds a `PolicyCache` for each export.

    When the heartbeat stops, the caches are dropped, and nothing is granted until it is back.
    """

    def __init__(
        self, channel: grpc.aio.Channel, exports: Sequence[ExportConfig], name: str
    ) -> None:
        self.channel = channel
        self.audit = AuditClient(channel, name)
        self._stub = PolicyServiceStub(channel)
        self._fingerprints = {export.path: export_fingerprint(export) for export in exports}
        self._last_heartbeat: pb.WatchResponse | None = None
        self._caches: dict[str, PolicyCache] = {}
        self._outages: dict[str, str] = {}
        self.heard = asyncio.Event()
        self.mismatch = ""
        self.failure = ""
        self._heartbeat = asyncio.Event()

    def current(self, export: str) -> PolicyCache:
        """Return the export's current policy. Take it anew for each operation."""
        if export not in self._caches:
            raise UnavailableError(self._outages.get(export, "the policy service does not answer"))
        return self._caches[export]

    @property
    def waiting(self) -> set[str]:
        """The exports that there are no answers for."""
        return self._fingerprints.keys() - self._caches.keys()

    def expect(self, exports: Sequence[ExportConfig]) -> None:
        """Set the exports to be served. Any that the service has with other settings must wait."""
        self._fingerprints = {export.path: export_fingerprint(export) for export in exports}
        if self._last_heartbeat:
            self._take(self._last_heartbeat)

    async def await_agreement(self) -> None:
        """Give the service a moment to tell of the exports that are expected."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SILENCE_SECONDS):
                while self.mismatch:
                    await self._heartbeat.wait()

    async def catch_up(self, epochs: Mapping[str, int]) -> None:
        """Wait for these epochs, or for heartbeats that must be later than they are."""
        for _ in range(2):
            if all(epochs.get(e) == cache.state.epoch for e, cache in self._caches.items()):
                return
            await self._heartbeat.wait()

    async def follow(self) -> None:
        """Read the service's heartbeats for ever, connecting again when they stop."""
        while True:
            stream = self._stub.Watch(pb.WatchRequest())
            try:
                async with asyncio.timeout(_SILENCE_SECONDS) as deadline:
                    async for heartbeat in stream:
                        self._take(heartbeat)
                        deadline.reschedule(asyncio.get_running_loop().time() + _SILENCE_SECONDS)
            except grpc.aio.AioRpcError as error:
                self.failure = (error.details() or "").rpartition("error: ")[2]
            except TimeoutError:
                self.failure = "it is silent"
            finally:
                stream.cancel()
                self._caches = {}
                self._outages = {}
                self._last_heartbeat = None
            if self.heard.is_set():
                log.warning("the policy service does not answer; granting nothing until it does")
                self.heard.clear()
            await asyncio.sleep(_RETRY_SECONDS)

    def _take(self, heartbeat: pb.WatchResponse) -> None:
        states = {message.export: messages.state_from(message) for message in heartbeat.exports}
        caches = {}
        self._outages = {}
        self.mismatch = ""
        self._last_heartbeat = heartbeat
        for export, fingerprint in self._fingerprints.items():
            state = states.get(export)
            known = self._caches.get(export)
            if state is None or state.fingerprint != fingerprint:
                self.mismatch = f"the policy service has no export {export} of {fingerprint}"
                self._outages[export] = self.mismatch
            elif state.outage:
                self._outages[export] = state.outage
            elif known:
                caches[export] = known if known.state == state else known.for_epoch(state)
            else:
                caches[export] = PolicyCache(self._stub, state)
        self._caches = caches
        self._heartbeat.set()
        self._heartbeat = asyncio.Event()
        if not self.heard.is_set():
            log.debug("the policy service answers")
            self.heard.set()


@contextlib.asynccontextmanager
async def connect_policy(config: Config, name: str) -> AsyncIterator[PolicyClient]:
    """Connect a gateway, which administrators know by `name`."""
    async with open_channel(config.policy_address, config.policy.tls) as channel:
        client = PolicyClient(channel, config.export, name)
        follower = BackgroundTasks()
        follower.start(client.follow())
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(client.heard.wait(), _START_SECONDS)
            if not client.heard.is_set():
                raise SetupError(
                    f"no policy service answers on {config.policy_address} ({client.failure})",
                    "start `abegate policy serve`, or correct the settings under [policy]",
                )
            if client.mismatch:
                raise SetupError(client.mismatch, "give both the same [[export]] sections")
            yield client
        finally:
            await follower.stop()
