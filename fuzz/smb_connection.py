"""What an SMB connection makes of a stream: frames, compounds, protection and the handshake."""

import asyncio
import functools
from unittest import mock

from fuzz.target import Target, Wire, feed, in_loop, recorded, settle
from gateway.auth.initiator import new_context
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb.status import NtStatus, SmbError
from gateway.smb.transport import tree
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.protection import Cipher, Sealer, SessionKeys, Signer, Signing
from gateway.smb.transport.session_setup import InitialToken
from gateway.smb.wire import header
from gateway.smb.wire.header import HEADER, Command, Request

_KEY = bytes(range(16))
_CHAIN = [Request(command, b"") for command in (Command.CREATE, Command.READ, Command.CLOSE)]
_BODY = b"genuine!"
_TARGET = tree.Target(Endpoint("127.0.0.1", 445), "share", Credentials("gateway", "pw"))


def _framed(*frames: bytes) -> bytes:
    return b"".join(len(frame).to_bytes(4) + frame for frame in frames)


def _reply(index: int, status: int = 0, following: int = 0, is_signed: bool = True) -> bytes:
    """To one request of the chain."""
    flags = header.FROM_SERVER | header.SIGNED * is_signed
    message = bytearray(HEADER.size) + _BODY
    HEADER.pack_into(
        message, 0, header.MAGIC, HEADER.size, 1, status, _CHAIN[index].command, 8, flags,
        following, index, 0, 0, 0, b"",
    )  # fmt: skip
    if is_signed:  # This algorithm signs alike in both directions.
        Signer(Signing.AES_CMAC, _KEY).sign(message, index)
    return bytes(message)


def _compound(is_signed: bool) -> bytes:
    size = HEADER.size + len(_BODY)
    return b"".join(_reply(i, 0, size * (i < 2), is_signed) for i in range(len(_CHAIN)))


async def _only_the_truth(data: bytes, cipher: Cipher | None) -> bool:
    """Whatever the stream holds, the caller gets the server's own replies or an error."""
    connection = Connection()
    connection.connection_made(Wire())
    connection._credits = len(_CHAIN)
    keys = connection.sessions[1] = SessionKeys(1, Signer(Signing.AES_CMAC, _KEY))
    if cipher:
        keys.sealer, keys.encrypting = Sealer(cipher, _KEY[::-1], _KEY, 1), True
    call = asyncio.create_task(connection.call(keys, _CHAIN, 0, lambda: None))
    await settle()
    feed(connection, data, step=61)
    connection.connection_lost(None)
    try:
        replies = await call
    except SmbError:
        return False
    answers = [(reply.status, bytes(reply.message[HEADER.size :])) for reply in replies]
    assert answers == [(0, _BODY)] * len(_CHAIN)
    return True


def _framing_seeds() -> list[bytes]:
    apart = [_reply(index) for index in range(len(_CHAIN))]
    interim = _reply(1, NtStatus.PENDING, is_signed=False)
    oplock_break = interim[:24] + b"\xff" * 8 + interim[32:]
    expired = _reply(2, NtStatus.NETWORK_SESSION_EXPIRED, is_signed=False)
    return [
        _framed(_compound(True)),
        _framed(oplock_break, interim, *reversed(apart)),
        _framed(*apart[:2], expired),
    ]


async def _transform(data: bytes) -> bool:
    cipher = Cipher.AES_128_GCM if data[:1] < b"\x80" else Cipher.AES_128_CCM
    return await _only_the_truth(data[1:], cipher)


def _transform_seeds() -> list[bytes]:
    return [
        choice + _framed(Sealer(cipher, _KEY, _KEY, 1).seal(_compound(False)))
        for choice, cipher in ((b"\0", Cipher.AES_128_GCM), (b"\xff", Cipher.AES_128_CCM))
    ]


async def _handshake(data: bytes) -> bool:
    """Negotiation, sign-in and tree connect, with a server whose every signature is right."""
    context = new_context(_TARGET.credentials, "cifs", _TARGET.server.host)
    initial, connection = InitialToken(context, context.step() or b""), Connection()
    connection.connection_made(Wire())
    with mock.patch.object(Signer, "verify"):
        connecting = asyncio.create_task(tree._establish(connection, _TARGET, initial, 0))
        await settle()
        while data and not connecting.done():
            size = 4 + int.from_bytes(data[:4])
            feed(connection, data[:size])
            data = data[size:]
            await settle()
        connection.connection_lost(None)
        try:
            negotiated = (await connecting).negotiated
        except SmbError:
            return False
    assert negotiated.max_transfer >= 2**16
    assert any(context.session_key), "anybody could sign with this key"
    return True


def _handshake_seeds() -> list[bytes]:
    # The sign-in's last token proves a key that is new each time, so it is given no length.
    return [
        _framed(offer, challenge, end[:70] + bytes(2) + end[72:], *rest)
        for offer, challenge, end, *rest in recorded("handshake")
    ]


FRAMING = Target(in_loop(functools.partial(_only_the_truth, cipher=None)), _framing_seeds)
TRANSFORM = Target(in_loop(_transform), _transform_seeds)
HANDSHAKE = Target(in_loop(_handshake), _handshake_seeds)
