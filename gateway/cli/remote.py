"""Reaching the admin service from a command."""

import functools
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import grpc

from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.options import config_option
from gateway.common.errors import CommandError, SetupError
from gateway.config.addresses import Endpoint, parse_service
from gateway.config.loading import load_config
from gateway.config.schema import TlsConfig
from gateway.grpc_support.channels import open_blocking_channel

_FILE = click.Path(path_type=Path, readable=False)
_OPTIONS = (
    config_option,
    click.option(
        "--connect",
        envvar="ABEGATE_CONNECT",
        metavar="ADDRESS",
        help="The service's address, in place of the configuration's.",
    ),
    *(
        click.option(
            f"--tls-{name}",
            envvar=f"ABEGATE_TLS_{name.upper()}",
            type=_FILE,
            metavar="FILE",
            help=use,
        )
        for name, use in (
            ("certificate", "Your certificate, for a service on TCP."),
            ("key", "Its private key."),
            ("ca", "The authority that signed the service's."),
        )
    ),
)


def calls_admin_service(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that find the service, and passes its stub as the first argument."""

    @functools.wraps(command)
    def run(config_path: Path, connect: str | None, **options: Any) -> None:
        given = {name: options.pop(f"tls_{name}") for name in TlsConfig.model_fields}
        address, tls = _destination(config_path, connect, given)
        with open_blocking_channel(address, tls) as channel:
            try:
                command(AdminServiceStub(channel), **options)
            except grpc.RpcError as error:
                raise _complaint(error, address) from None

    for option in reversed(_OPTIONS):
        run = option(run)
    return run


def _destination(
    config_path: Path, connect: str | None, given: dict[str, Path | None]
) -> tuple[Path | Endpoint, TlsConfig | None]:
    files = {name: path for name, path in given.items() if path}
    if connect is None:
        config = load_config(config_path)
        tls = config.policy.tls
        return config.policy_address, tls.model_copy(update=files) if tls else None
    try:
        address = parse_service(connect)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--connect") from None
    if isinstance(address, Path):
        return address, None
    if missing := [f"--tls-{name}" for name in given if name not in files]:
        raise SetupError("over TCP the service speaks only mutual TLS", f"add {', '.join(missing)}")
    return address, TlsConfig(**files)


def _complaint(error: grpc.RpcError, address: Path | Endpoint) -> Exception:
    details = error.details() or error.code().name
    # gRPC has one code for a service that cannot be reached and for one that cannot help.
    if not details.startswith(("failed to connect", "errors resolving", "DNS resolution")):
        return CommandError(details)
    if isinstance(address, Endpoint):
        return SetupError(
            f"cannot reach the admin service at {address}: {details.rpartition('error: ')[2]}",
            "check the address, that the service runs, and that each side's CA signed the other",
        )
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            probe.connect(str(address))
        except PermissionError:
            return SetupError(
                f"you may not use {address}",
                "run this as the gateway's user, or join `socket_group`",
            )
        except OSError:
            pass
    return SetupError(f"nothing answers on {address}", "start `abegate serve`, or correct --config")
