"""Signing in, and deriving the session's keys (MS-SMB2 3.2.5.3)."""

import struct

import spnego
from spnego.exceptions import SpnegoError

from gateway.config.credentials import Credentials
from gateway.smb.connection import Connection
from gateway.smb.header import HEADER, Command, Request
from gateway.smb.negotiation import SIGNING_REQUIRED, SMB_2_1, SMB_3_1_1, Agreement, extend_hash
from gateway.smb.protection import Sealer, Signer, derive_key
from gateway.smb.status import ProtocolError, Status, StatusError

_REQUEST = struct.Struct("<HBB8xHH8x")
_REPLY = struct.Struct("<2xHHH")
_GUEST_OR_ANONYMOUS = 0x3
_ENCRYPT_DATA = 0x4
_MAX_ROUNDS = 4


async def sign_in(
    connection: Connection, agreement: Agreement, host: str, credentials: Credentials
) -> bool:
    """Leave the connection signing. Returns whether the server demands encryption too."""
    context = spnego.client(
        credentials.account,
        credentials.password,
        hostname=host,
        service="cifs",
        options=spnego.NegotiateOptions.use_negotiate | spnego.NegotiateOptions.use_ntlm,
    )
    preauth_hash = agreement.preauth_hash
    try:
        token = context.step()
        for _ in range(_MAX_ROUNDS):
            (reply,) = await connection.call([_request(token or b"")])
            preauth_hash = extend_hash(preauth_hash, connection.last_sent)
            if reply.status != Status.MORE_PROCESSING_REQUIRED:
                break
            preauth_hash = extend_hash(preauth_hash, reply.message)
            connection.session_id = reply.session_id
            token = context.step(bytes(reply.buffer(*reply.fields(_REPLY)[1:])))
        flags, offset, length = reply.check().fields(_REPLY)
        if flags & _GUEST_OR_ANONYMOUS:
            raise StatusError(Status.LOGON_FAILURE)  # `map to guest` hides a bad account so.
        if length and not context.complete:
            context.step(bytes(reply.buffer(offset, length)))
        session_key = context.session_key
    except (SpnegoError, ValueError, struct.error) as error:
        raise ProtocolError(f"authentication failed: {error}") from error
    connection.session_id = reply.session_id
    _install_keys(connection, agreement, session_key, preauth_hash)
    return bool(flags & _ENCRYPT_DATA)


def _request(token: bytes) -> Request:
    offset = HEADER.size + _REQUEST.size
    body = _REQUEST.pack(25, 0, SIGNING_REQUIRED, offset, len(token)) + token
    return Request(Command.SESSION_SETUP, body)


def _install_keys(
    connection: Connection, agreement: Agreement, full_key: bytes, preauth_hash: bytes
) -> None:
    key = full_key[:16].ljust(16, b"\0")
    if agreement.dialect == SMB_2_1:
        connection.signer = Signer(agreement.signing, key)
        return
    if agreement.dialect == SMB_3_1_1:
        signing = (b"SMBSigningKey\0", preauth_hash)
        sending = (b"SMBC2SCipherKey\0", preauth_hash)
        receiving = (b"SMBS2CCipherKey\0", preauth_hash)
    else:
        signing = (b"SMB2AESCMAC\0", b"SmbSign\0")
        sending = (b"SMB2AESCCM\0", b"ServerIn \0")
        receiving = (b"SMB2AESCCM\0", b"ServerOut\0")
    connection.signer = Signer(agreement.signing, derive_key(key, *signing))
    if cipher := agreement.cipher:
        source = full_key if cipher.key_size == 32 else key
        connection.sealer = Sealer(
            cipher,
            derive_key(source, *sending, cipher.key_size),
            derive_key(source, *receiving, cipher.key_size),
            connection.session_id,
        )
