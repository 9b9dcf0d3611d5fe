"""Running the policy service on its Unix socket."""

import contextlib
import os
import socket
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import quote

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from gateway.api import policy_pb2, policy_pb2_grpc
from gateway.common.errors import SetupError
from gateway.common.tasks import Background
from gateway.config.credentials import load_credentials
from gateway.config.schema import Config
from gateway.policy.service import PolicyService
from gateway.policy.source import ExportSource

_SERVICE_NAME = policy_pb2.DESCRIPTOR.services_by_name["PolicyService"].full_name
_REMEDY = "name another socket under [policy]"


@contextlib.asynccontextmanager
async def run_policy_service(config: Config) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        sources = []
        for export in config.export:
            sources.append(ExportSource(config, export, load_credentials(export.credentials)))
            stack.push_async_callback(sources[-1].close)
            await sources[-1].start()
        service, followers = PolicyService(sources), Background()
        stack.push_async_callback(followers.stop)
        for source in sources:
            followers.start(source.follow(service.announce_change))

        server = grpc.aio.server()
        policy_pb2_grpc.add_PolicyServiceServicer_to_server(service, server)
        checker = health.aio.HealthServicer()
        await checker.set(_SERVICE_NAME, health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(checker, server)
        names = (_SERVICE_NAME, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, server)
        _bind(server, config.policy_socket)
        await server.start()
        stack.push_async_callback(server.stop, None)
        yield


def _bind(server: grpc.aio.Server, path: Path) -> None:
    _claim(path)
    previous = os.umask(0o177)  # Whoever can open the socket may ask anything.
    try:
        server.add_insecure_port(f"unix:{quote(str(path))}")
    except RuntimeError:
        raise SetupError(f"cannot listen on {path}", _REMEDY) from None
    finally:
        os.umask(previous)


def _claim(path: Path) -> None:
    """gRPC would take the socket from a running service, and gives no cause when it fails."""
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise SetupError(
                f"a policy service already listens on {path}",
                f"stop it, use it with `connect`, or {_REMEDY}",
            )
    try:
        if path.exists() and not path.is_socket():
            raise SetupError(f"{path} exists and is no socket", _REMEDY)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as trial:
            trial.bind(str(path))
        path.unlink()
    except OSError as error:
        raise SetupError(f"cannot listen on {path}: {error.strerror}", _REMEDY) from None
