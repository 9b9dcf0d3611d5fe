"""Whether the policy service can be run here, or reached where it runs."""

import grp
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

import grpc
from cryptography import x509
from grpc_health.v1 import health_pb2, health_pb2_grpc

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import Config, TlsConfig
from gateway.grpc_support import channels
from gateway.setup.findings import Check
from gateway.setup.host_checks import is_address_in_use, require_writable_folder

_ANSWER_SECONDS = 5
_RENEW_WITHIN = timedelta(days=14)
_ELSEWHERE = "name another address under [policy]"


def check_policy(report: Check, config: Config, is_running: bool) -> None:
    policy = config.policy
    if policy.tls:
        with report.trying("TLS") as check:
            _check_tls(check, policy.tls)
    with report.trying("policy service") as check:
        if policy.connect:
            _ask_health(policy.connect, policy.tls)
            check.ok(f"it answers on {policy.connect}")
            return
        if policy.socket_group:
            _require_group(policy.socket_group)
        _try_socket(config.policy_socket, is_running)
        endpoints = [address for address in policy.listen if isinstance(address, Endpoint)]
        for endpoint in endpoints:
            _try_port(endpoint, is_running)
        check.ok(f"its place is {', '.join(map(str, (config.policy_socket, *endpoints)))}")


def _check_tls(check: Check, tls: TlsConfig) -> None:
    channels.server_credentials(tls)
    certificate = x509.load_pem_x509_certificates(tls.certificate.read_bytes())[0]
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    detail = f"{tls.certificate} is valid from {start:%Y-%m-%d} to {end:%Y-%m-%d}"
    now = datetime.now(UTC)
    if not start <= now <= end:
        check.fail(detail, "renew it, or correct this machine's clock")
    elif end - now < _RENEW_WITHIN:
        check.warn(detail, "renew it soon")
    else:
        check.ok(detail)


def _ask_health(address: Path | Endpoint, tls: TlsConfig | None) -> None:
    with channels.open_blocking_channel(address, tls) as channel:
        try:
            health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(), timeout=_ANSWER_SECONDS
            )
        except grpc.RpcError as error:
            cause = (error.details() or error.code().name).rpartition("error: ")[2]
            remedy = "start `abegate policy serve`, or correct `connect` under [policy]"
            if isinstance(address, Endpoint):
                remedy += ", and see that each side's CA signed the other"
            raise SetupError(f"no policy service answers on {address}: {cause}", remedy) from None


def _require_group(name: str) -> None:
    try:
        grp.getgrnam(name)
    except (KeyError, ValueError):
        raise SetupError(f"there is no group {name}", "add it, or correct `socket_group`") from None


def _try_socket(path: Path, is_running: bool) -> None:
    with socket.socket(socket.AF_UNIX) as probe:
        is_taken = probe.connect_ex(str(path)) == 0
    if is_taken and not is_running:
        raise SetupError(
            f"a policy service already listens on {path}",
            f"stop it, use it with `connect`, or {_ELSEWHERE}",
        )
    if not is_taken:
        require_writable_folder(path.parent, _ELSEWHERE)
        if path.exists() and not path.is_socket():
            raise SetupError(f"{path} exists and is no socket", _ELSEWHERE)


def _try_port(endpoint: Endpoint, is_running: bool) -> None:
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        socket.create_server((endpoint.host, endpoint.port), family=family).close()
    except OSError as error:
        if not (is_running and is_address_in_use(error)):
            raise SetupError(f"cannot listen on {endpoint}: {error.strerror}", _ELSEWHERE) from None
