"""Signing in with SMB2 SESSION_SETUP, and deriving the session's keys (MS-SMB2 3.2.5.3)."""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from gateway.auth.anonymous import AnonymousContext
from gateway.auth.context import SignInContext
from gateway.auth.errors import NotImpersonatedError
from gateway.auth.initiator import SignInError, new_context
from gateway.config.credentials import Credentials
from gateway.smb.status import NtStatus, ProtocolError, SmbError, StatusError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.negotiation import (
    SIGNING_REQUIRED,
    SMB_2_1,
    SMB_3_1_1,
    Negotiated,
    extend_hash,
)
from gateway.smb.transport.protection import Sealer, SessionKeys, Signer, derive_key
from gateway.smb.wire import header
from gateway.smb.wire.header import HEADER, Command, Reply, Request

_REQUEST = struct.Struct("<HBB8xHHQ")
_REPLY = struct.Struct("<2xHHH")
_MESSAGE_ID = struct.Struct("<24xQ")
_GUEST_OR_ANONYMOUS = 0x3
_ENCRYPT_DATA = 0x4
_MAX_ROUNDS = 4


class NoTicketError(SmbError):
    """No Kerberos ticket could be had. Its arguments are the cause and the remedy."""

    def __str__(self) -> str:
        return "; ".join(self.args)


class UserRefusedError(SmbError):
    """A user may have no session, as when their account is disabled. Waiting will not help."""


class InitialToken(NamedTuple):
    """A security context and its first SPNEGO token. It can be used once."""

    context: SignInContext
    token: bytes


# Gives the first token of each of one account's sign-ins.
Prepare = Callable[[], Awaitable[InitialToken]]


async def prepare(credentials: Credentials, host: str) -> InitialToken:
    """Make the first token of the service account's sign-in."""
    return await first_token(lambda: new_context(credentials, "cifs", host))


async def first_token(make_context: Callable[[], SignInContext]) -> InitialToken:
    """Make a context and its first token, on a thread, since that may wait for the KDC."""

    def first_step() -> InitialToken:
        context = make_context()
        with _authenticating():
            return InitialToken(context, context.step() or b"")

    # Not one of the loop's own, all of which a silent KDC could take up.
    thread = ThreadPoolExecutor(1, thread_name_prefix="sign-in")
    try:
        return await asyncio.get_running_loop().run_in_executor(thread, first_step)
    except NotImpersonatedError as error:
        raise UserRefusedError(str(error)) from error
    except SignInError as error:
        raise NoTicketError(error.cause, error.remedy) from error
    finally:
        thread.shutdown(wait=False)


async def sign_in(
    connection: Connection, negotiated: Negotiated, initial: InitialToken, replaces: int = 0
) -> tuple[SessionKeys, bool]:
    """Make a session, and return whether the server demands encryption too.

    It signs, unless it is a guest's.
    """
    keys = SessionKeys()
    reply, preauth_hash = await _exchange(
        connection, keys, initial, negotiated.preauth_hash, replaces
    )
    if isinstance(initial.context, AnonymousContext):
        connection.sessions[keys.id] = keys
        return keys, False
    with _authenticating():
        key = initial.context.session_key
    if not key:  # Success in place of NTLM's challenge, from somebody who knows no password.
        raise ProtocolError("the sign-in ended before there was a key")
    signer = _install_keys(keys, negotiated, key, preauth_hash)
    # We require signing, so in every dialect this reply is signed, and with it its flags.
    signer.verify(reply.message, *header.unpack(_MESSAGE_ID, reply.message))
    if connection.sessions.setdefault(keys.id, keys) is not keys:
        raise ProtocolError("the server gave two sessions one id")
    return keys, bool(reply.fields(_REPLY)[0] & _ENCRYPT_DATA)


async def sign_in_again(connection: Connection, keys: SessionKeys, initial: InitialToken) -> None:
    """Authenticate a session again. It keeps its keys and all that is open (MS-SMB2 3.2.5.3.2)."""
    await _exchange(connection, keys, initial, b"")


async def _exchange(
    connection: Connection,
    keys: SessionKeys,
    initial: InitialToken,
    preauth_hash: bytes,
    replaces: int = 0,
) -> tuple[Reply, bytes]:
    """Send SESSION_SETUP until it ends. Returns the last reply, and the preauthentication hash."""
    context, token = initial
    with _authenticating():
        for _ in range(_MAX_ROUNDS):
            (reply,) = await connection.call(keys, [_request(token, replaces)])
            preauth_hash = extend_hash(preauth_hash, keys.last_sent)
            keys.id = keys.id or reply.session_id
            if reply.status != NtStatus.MORE_PROCESSING_REQUIRED:
                break
            preauth_hash = extend_hash(preauth_hash, reply.message)
            token = context.step(bytes(reply.buffer(*reply.fields(_REPLY)[1:]))) or b""
        if reply.status == NtStatus.LOGON_FAILURE and context.ticket:
            context.ticket.discard()  # The server may have a new key.
        if reply.status == NtStatus.NOT_SUPPORTED and not context.ticket:
            raise StatusError(NtStatus.NTLM_BLOCKED)  # As Windows says it.
        flags, offset, length = reply.check().fields(_REPLY)
        if flags & _GUEST_OR_ANONYMOUS and not isinstance(context, AnonymousContext):
            raise StatusError(NtStatus.LOGON_FAILURE)  # `map to guest` hides a bad account so.
        if length and not context.complete:
            context.step(bytes(reply.buffer(offset, length)))
    if context.ticket and not context.complete:
        raise ProtocolError("the server did not prove who it is")
    return reply, preauth_hash


@contextmanager
def _authenticating() -> Iterator[None]:
    try:
        yield
    except SmbError:
        raise
    except Exception as error:  # A malformed token makes pyspnego raise errors of any class.
        raise ProtocolError(f"authentication failed: {error}") from error


def _request(token: bytes, replaces: int) -> Request:
    offset = HEADER.size + _REQUEST.size
    body = _REQUEST.pack(25, 0, SIGNING_REQUIRED, offset, len(token), replaces) + token
    return Request(Command.SESSION_SETUP, body)


def _install_keys(
    keys: SessionKeys, negotiated: Negotiated, full_key: bytes, preauth_hash: bytes
) -> Signer:
    key = full_key[:16].ljust(16, b"\0")
    if negotiated.dialect == SMB_2_1:
        keys.signer = Signer(negotiated.signing, key)
        return keys.signer
    if negotiated.dialect == SMB_3_1_1:
        signing = (b"SMBSigningKey\0", preauth_hash)
        sending = (b"SMBC2SCipherKey\0", preauth_hash)
        receiving = (b"SMBS2CCipherKey\0", preauth_hash)
    else:
        signing = (b"SMB2AESCMAC\0", b"SmbSign\0")
        sending = (b"SMB2AESCCM\0", b"ServerIn \0")
        receiving = (b"SMB2AESCCM\0", b"ServerOut\0")
    keys.signer = Signer(negotiated.signing, derive_key(key, *signing))
    if cipher := negotiated.cipher:
        source = full_key if cipher.key_size == 32 else key
        keys.sealer = Sealer(
            cipher,
            derive_key(source, *sending, cipher.key_size),
            derive_key(source, *receiving, cipher.key_size),
            keys.id,
        )
    return keys.signer
