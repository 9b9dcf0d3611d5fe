"""Listening for gRPC: on a Unix socket, and with mutual TLS on any TCP addresses."""

import asyncio
import contextlib
import grp
import os
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import Config
from gateway.grpc_support.channels import MESSAGE_OPTIONS, server_credentials, target_of
from gateway.grpc_support.interceptor import OnRefusal, RoleInterceptor

# By full name: what adds each service to a server.
Services = Mapping[str, Callable[[grpc.aio.Server], None]]

_REMEDY = "name another socket under [policy]"
_DRAIN_SECONDS, _REPLY_SECONDS = 8, 0.1
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # Or two services would share a port, and each get half the calls.
    *MESSAGE_OPTIONS,
    # To notice a gateway whose machine has gone.
    ("grpc.keepalive_time_ms", 5000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
]


@contextlib.asynccontextmanager
async def serve_grpc(
    config: Config, services: Services, on_refusal: OnRefusal
) -> AsyncIterator[None]:
    """Serve on the Unix socket and any TCP addresses, for the length of a block.

    TCP has a server of its own, so that no call can be taken for one from the socket.
    """
    policy = config.policy
    endpoints = [address for address in policy.addresses if isinstance(address, Endpoint)]
    started: dict[grpc.aio.Server, RoleInterceptor] = {}
    try:
        local = await _server(services, interceptor := RoleInterceptor(None, on_refusal))
        _bind(local, config.policy_socket, policy.socket_group)
        await local.start()
        started[local] = interceptor
        if endpoints and policy.tls:
            remote = await _server(
                services, interceptor := RoleInterceptor(policy.roles, on_refusal)
            )
            credentials = server_credentials(policy.tls)
            for endpoint in endpoints:
                try:
                    remote.add_secure_port(target_of(endpoint), credentials)
                except RuntimeError:
                    raise SetupError(
                        f"cannot listen on {endpoint}",
                        "give a free port on an address of this machine under [policy]",
                    ) from None
            await remote.start()
            started[remote] = interceptor
        yield
    finally:
        await asyncio.gather(*map(_drain, started, started.values()))


async def _drain(server: grpc.aio.Server, interceptor: RoleInterceptor) -> None:
    """Stop a server once its calls have ended, without waiting for the endless streams."""
    stopping = asyncio.create_task(server.stop(_DRAIN_SECONDS))
    await asyncio.wait([stopping], timeout=_REPLY_SECONDS)
    while interceptor.calls_in_progress and not stopping.done():
        await asyncio.wait([stopping], timeout=_REPLY_SECONDS)
    await asyncio.gather(stopping, server.stop(_REPLY_SECONDS))


async def _server(services: Services, interceptor: RoleInterceptor) -> grpc.aio.Server:
    server = grpc.aio.server(interceptors=[interceptor], options=_OPTIONS)
    checker = health.aio.HealthServicer()
    for name, add in services.items():
        add(server)
        await checker.set(name, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(checker, server)
    names = (*services, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)
    return server


def _bind(server: grpc.aio.Server, path: Path, group: str | None) -> None:
    _claim(path)
    previous = os.umask(0o177)  # Whoever can open the socket may ask anything.
    try:
        server.add_insecure_port(target_of(path))
    except RuntimeError:
        raise SetupError(f"cannot listen on {path}", _REMEDY) from None
    finally:
        os.umask(previous)
    if group:
        try:
            os.chown(path, -1, grp.getgrnam(group).gr_gid)
            path.chmod(0o660)
        except (KeyError, ValueError, OSError):
            raise SetupError(
                f"cannot give {path} to the group {group}",
                "set socket_group to a group that exists, and that this user is in",
            ) from None


def _claim(path: Path) -> None:
    """Raise unless the socket's path is free to use.

    gRPC would take the socket from a running service, and gives no cause when it fails.
    """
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
