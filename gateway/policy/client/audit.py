"""Having root's changes written to the audit trail, which is kept beside the policy service."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

import grpc

from gateway.api.gateway_pb2 import RecordChangeRequest
from gateway.api.gateway_pb2_grpc import GatewayServiceStub
from gateway.common.errors import FileError, UnavailableError

_CALL_SECONDS = 20


class AuditClient:
    """Records each change before it is made, so that none can be missing."""

    def __init__(self, channel: grpc.aio.Channel, gateway: str) -> None:
        self._stub = GatewayServiceStub(channel)
        self._gateway = gateway

    @asynccontextmanager
    async def recording(
        self, client: str, principal: str, action: str, path: str, details: Mapping[str, str]
    ) -> AsyncIterator[None]:
        """Record the change that a block makes, and its failure if it fails.

        Raises UnavailableError, and does not run the block, if the first cannot be written.
        """
        request = RecordChangeRequest(
            gateway=self._gateway, client=client, principal=principal, action=action, path=path,
            details=details,
        )  # fmt: skip
        try:
            await self._stub.RecordChange(request, timeout=_CALL_SECONDS)
        except grpc.aio.AioRpcError as error:
            raise UnavailableError(f"root's change cannot be audited: {error.details()}") from None
        try:
            yield
        except FileError as error:
            request.failure = error.fault.name.lower().replace("_", " ")
            with suppress(grpc.aio.AioRpcError):
                await self._stub.RecordChange(request, timeout=_CALL_SECONDS)
            raise
