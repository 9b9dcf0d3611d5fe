"""Addresses and TLS credentials, in the forms that gRPC takes."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.schema import TlsConfig

# A listing of clients grows with their open files.
MAX_MESSAGE = 64 * 2**20
MESSAGE_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_MESSAGE),
    ("grpc.max_send_message_length", MAX_MESSAGE),
]
CHANNEL_OPTIONS = [
    # gRPC's own back-off grows to two minutes, which would long outlast an outage.
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 500),
    *MESSAGE_OPTIONS,
    ("grpc.enable_http_proxy", 0),
]


class _Pems(NamedTuple):
    ca: bytes
    key: bytes
    certificate: bytes


def target_of(address: Path | Endpoint) -> str:
    return f"unix:{quote(str(address))}" if isinstance(address, Path) else str(address)


def open_channel(address: Path | Endpoint, tls: TlsConfig | None) -> grpc.aio.Channel:
    if isinstance(address, Path):
        return grpc.aio.insecure_channel(target_of(address), CHANNEL_OPTIONS)
    return grpc.aio.secure_channel(f"dns:{address}", _client_credentials(tls), CHANNEL_OPTIONS)


def open_blocking_channel(address: Path | Endpoint, tls: TlsConfig | None) -> grpc.Channel:
    if isinstance(address, Path):
        return grpc.insecure_channel(target_of(address), CHANNEL_OPTIONS)
    return grpc.secure_channel(f"dns:{address}", _client_credentials(tls), CHANNEL_OPTIONS)


def server_credentials(tls: TlsConfig) -> grpc.ServerCredentials:
    pems = _read(tls)
    return grpc.ssl_server_credentials(
        [(pems.key, pems.certificate)], pems.ca, require_client_auth=True
    )


def _client_credentials(tls: TlsConfig | None) -> grpc.ChannelCredentials:
    assert tls
    return grpc.ssl_channel_credentials(*_read(tls))


def _read(tls: TlsConfig) -> _Pems:
    """Read and check the TLS files, because gRPC gives no cause for one that it cannot use."""
    pems = _Pems(_contents(tls.ca), _contents(tls.key), _contents(tls.certificate))
    _certificates(tls.ca, pems.ca)
    own = _certificates(tls.certificate, pems.certificate)[0]
    try:
        key = serialization.load_pem_private_key(pems.key, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SetupError(
            f"{tls.key} holds no usable private key", "give one in PEM form, without a password"
        ) from None
    if key.public_key() != own.public_key():
        raise SetupError(f"{tls.key} is not the key of {tls.certificate}", "give a matching pair")
    return pems


def _contents(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SetupError(
            f"cannot read {path} for TLS: {error.strerror}", "correct the path or its permissions"
        ) from None


def _certificates(path: Path, pem: bytes) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise SetupError(f"{path} holds no certificate", "give one in PEM form") from None
