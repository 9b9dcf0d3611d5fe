"""Agreeing on a dialect and algorithms (MS-SMB2 2.2.3, 2.2.4 and 3.2.5.2)."""

import hashlib
import os
import struct
from dataclasses import dataclass
from typing import Final

from gateway.smb.status import NtStatus, ProtocolError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.protection import Cipher, SessionKeys, Signing
from gateway.smb.wire import requests
from gateway.smb.wire.header import HEADER, Command, Reply, Request, pad8, unpack

SMB_2_1: Final = 0x210
SMB_3_0: Final = 0x300
SMB_3_0_2: Final = 0x302
SMB_3_1_1: Final = 0x311
SIGNING_REQUIRED: Final = 0x3

_DIALECTS = (SMB_2_1, SMB_3_0, SMB_3_0_2, SMB_3_1_1)
_CIPHERS = (Cipher.AES_128_GCM, Cipher.AES_256_GCM, Cipher.AES_128_CCM, Cipher.AES_256_CCM)
_SIGNINGS = (Signing.AES_GMAC, Signing.AES_CMAC, Signing.HMAC_SHA256)
_CAP_LEASING, _CAP_LARGE_MTU, _CAP_DIRECTORY_LEASING, _CAP_ENCRYPTION = 0x2, 0x4, 0x20, 0x40
_CAPABILITIES = _CAP_LEASING | _CAP_LARGE_MTU | _CAP_DIRECTORY_LEASING | _CAP_ENCRYPTION
_PREAUTH_CONTEXT, _CIPHER_CONTEXT, _SIGNING_CONTEXT = 1, 2, 8
_SHA_512 = 1
_VALIDATE_NEGOTIATE_INFO = 0x00140204
_MIN_TRANSFER, _MAX_TRANSFER = 2**16, 2**20
# How servers from before SMB 3 refuse the validation. ACCESS_DENIED is not among them: anybody on
# the way can have that signed, by spoiling our request's signature.
_TOO_OLD_TO_VALIDATE = (
    NtStatus.NOT_SUPPORTED,
    NtStatus.INVALID_DEVICE_REQUEST,
    NtStatus.FILE_CLOSED,
)

_REQUEST = struct.Struct("<HHH2xI16sIH2x")
_REPLY = struct.Struct("<2xHHH16sIIII16x4xI")
_CONTEXT = struct.Struct("<HH4x")
_FIRST_CHOICE = struct.Struct("<2xH")
_VALIDATION = struct.Struct("<I16sHH")


@dataclass(frozen=True, slots=True)
class Negotiated:
    """What SMB2 NEGOTIATE has settled for one connection."""

    dialect: int
    signing: Signing
    cipher: Cipher | None
    # The most data in one read, write or query.
    max_transfer: int
    has_directory_leases: bool
    preauth_hash: bytes
    client_guid: bytes
    # Capabilities, GUID, security mode and dialect, as the server must later confirm them.
    server_claims: tuple[int, bytes, int, int]


def extend_hash(preauth_hash: bytes, message: bytes | memoryview) -> bytes:
    return hashlib.sha512(preauth_hash + message).digest()


async def negotiate(connection: Connection) -> Negotiated:
    """Send SMB2 NEGOTIATE, and check the server's choices."""
    guid = os.urandom(16)
    no_session = SessionKeys()
    (reply,) = await connection.call(no_session, [_request(guid)])
    if reply.status == NtStatus.NOT_SUPPORTED:
        raise ProtocolError("the server offers nothing newer than SMB 2.0.2")
    mode, dialect, count, server_guid, capabilities, *limits, offset = reply.check().fields(_REPLY)
    if dialect not in _DIALECTS:
        raise ProtocolError(f"the server chose dialect {dialect:#x}, which was not offered")
    if min(limits) < _MIN_TRANSFER:
        raise ProtocolError(f"the server takes only {min(limits)} bytes at a time")
    signing = Signing.HMAC_SHA256 if dialect == SMB_2_1 else Signing.AES_CMAC
    cipher = None
    if dialect == SMB_3_1_1:
        contexts = _contexts(reply, offset, count)
        if _PREAUTH_CONTEXT not in contexts:
            raise ProtocolError("the server does not protect the negotiation")
        cipher = next((c for c in _CIPHERS if c == contexts.get(_CIPHER_CONTEXT)), None)
        signing = next((s for s in _SIGNINGS if s == contexts.get(_SIGNING_CONTEXT)), signing)
    elif dialect >= SMB_3_0 and capabilities & _CAP_ENCRYPTION:
        cipher = Cipher.AES_128_CCM
    return Negotiated(
        dialect=dialect,
        signing=signing,
        cipher=cipher,
        max_transfer=min(
            *limits, _MAX_TRANSFER if capabilities & _CAP_LARGE_MTU else _MIN_TRANSFER
        ),
        has_directory_leases=dialect >= SMB_3_0 and bool(capabilities & _CAP_DIRECTORY_LEASING),
        preauth_hash=extend_hash(extend_hash(bytes(64), no_session.last_sent), reply.message),
        client_guid=guid,
        server_claims=(capabilities, server_guid, mode, dialect),
    )


async def validate(
    connection: Connection, keys: SessionKeys, tree_id: int, negotiated: Negotiated
) -> None:
    """Repeat the negotiation under a signature, so that a downgrade on the way shows.

    That is FSCTL_VALIDATE_NEGOTIATE_INFO (MS-SMB2 3.2.5.5). SMB 3.1.1 needs none, since its keys
    depend on the negotiation. A guest has no key.
    """
    if negotiated.dialect == SMB_3_1_1 or not keys.signer:
        return
    offer = _VALIDATION.pack(
        _CAPABILITIES, negotiated.client_guid, SIGNING_REQUIRED, len(_DIALECTS)
    )
    request = requests.ioctl(
        requests.PREVIOUS, _VALIDATE_NEGOTIATE_INFO, offer + _words(*_DIALECTS), _VALIDATION.size
    )
    (reply,) = await connection.call(keys, [request], tree_id)
    if reply.status in _TOO_OLD_TO_VALIDATE and reply.is_proven and negotiated.dialect == SMB_2_1:
        return  # A signed refusal shows that the server really is that old.
    if (
        reply.status
        or unpack(_VALIDATION, requests.ioctl_output(reply)) != negotiated.server_claims
    ):
        raise ProtocolError("the negotiation was altered on its way")


def _words(*values: int) -> bytes:
    return struct.pack(f"<{len(values)}H", *values)


def _request(guid: bytes) -> Request:
    contexts = {
        _PREAUTH_CONTEXT: _words(1, 32, _SHA_512) + os.urandom(32),
        _CIPHER_CONTEXT: _words(len(_CIPHERS), *_CIPHERS),
        _SIGNING_CONTEXT: _words(len(_SIGNINGS), *_SIGNINGS),
    }
    dialects = _words(*_DIALECTS)
    offset = HEADER.size + len(pad8(bytes(_REQUEST.size) + dialects))
    body = _REQUEST.pack(
        36, len(_DIALECTS), SIGNING_REQUIRED, _CAPABILITIES, guid, offset, len(contexts)
    )
    body += dialects
    for kind, data in contexts.items():
        body = pad8(body) + _CONTEXT.pack(kind, len(data)) + data
    return Request(Command.NEGOTIATE, body)


def _contexts(reply: Reply, offset: int, count: int) -> dict[int, int]:
    """Return the server's choice in each negotiate context that matters."""
    choices = {}
    for _ in range(count):
        kind, length = unpack(_CONTEXT, reply.message, offset)
        if kind in (_PREAUTH_CONTEXT, _CIPHER_CONTEXT, _SIGNING_CONTEXT):
            (choices[kind],) = unpack(_FIRST_CHOICE, reply.buffer(offset + _CONTEXT.size, length))
        offset += _CONTEXT.size + length + -length % 8
    return choices
