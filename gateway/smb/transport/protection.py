"""Signing and encrypting messages (MS-SMB2 3.1.4)."""

import hmac
import itertools
import struct
from dataclasses import dataclass
from enum import IntEnum

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import ciphers, cmac, hashes
from cryptography.hazmat.primitives.ciphers import aead, algorithms, modes
from cryptography.hazmat.primitives.kdf import kbkdf

from gateway.smb.status import ProtocolError
from gateway.smb.wire.header import SIGNATURE, unpack

TRANSFORM_MAGIC = b"\xfdSMB"
# Magic and tag, then what the tag covers: nonce, message size, flags and session id.
_TRANSFORM_START = struct.Struct("<4s16s")
_TRANSFORM_REST = struct.Struct("<16sI2xHQ")
_TRANSFORM_SIZE = _TRANSFORM_START.size + _TRANSFORM_REST.size
_TAG_SIZE = 16
_BLANK = bytes(_TAG_SIZE)
_nonce = struct.Struct("<QI").pack


class Signing(IntEnum):
    """The signing algorithms (MS-SMB2 2.2.3.1.7)."""

    HMAC_SHA256 = 0
    AES_CMAC = 1
    AES_GMAC = 2


class Cipher(IntEnum):
    """The ciphers (MS-SMB2 2.2.3.1.2)."""

    AES_128_CCM = 1
    AES_128_GCM = 2
    AES_256_CCM = 3
    AES_256_GCM = 4

    @property
    def key_size(self) -> int:
        return 32 if self in (Cipher.AES_256_CCM, Cipher.AES_256_GCM) else 16


def derive_key(key: bytes, label: bytes, context: bytes, size: int = 16) -> bytes:
    return kbkdf.KBKDFHMAC(
        algorithm=hashes.SHA256(),
        mode=kbkdf.Mode.CounterMode,
        length=size,
        rlen=4,
        llen=4,
        location=kbkdf.CounterLocation.BeforeFixed,
        label=label,
        context=context,
        fixed=None,
    ).derive(key)


class Signer:
    """Signs and verifies one session's messages (MS-SMB2 3.1.4.1 and 3.1.5.1)."""

    def __init__(self, algorithm: Signing, key: bytes) -> None:
        self.algorithm = algorithm
        self._key = key
        self._is_gmac = algorithm is Signing.AES_GMAC
        self._aes = algorithms.AES(key)
        self._gmac = aead.AESGCM(key)

    def sign(self, message: bytearray, message_id: int, rest: bytes | memoryview = b"") -> None:
        """Write a message's signature into its header. `rest` follows the message on the wire."""
        if not rest:
            message[SIGNATURE] = self._signature(message, message_id, False)
        elif self._is_gmac:
            gmac = ciphers.Cipher(self._aes, modes.GCM(_nonce(message_id, False))).encryptor()
            gmac.authenticate_additional_data(message)
            gmac.authenticate_additional_data(rest)
            gmac.finalize()
            message[SIGNATURE] = gmac.tag
        else:
            message[SIGNATURE] = self._signature(message + rest, message_id, False)

    def verify(self, message: memoryview, message_id: int) -> None:
        """Raise ProtocolError unless the signature is right.

        It blanks that in place, to spare a copy.
        """
        claimed = message[SIGNATURE].tobytes()
        message[SIGNATURE] = _BLANK
        if not hmac.compare_digest(claimed, self._signature(message, message_id, True)):
            raise ProtocolError("a reply has a wrong or missing signature")

    def _signature(
        self, message: bytearray | memoryview, message_id: int, from_server: bool
    ) -> bytes:
        if self._is_gmac:
            return self._gmac.encrypt(_nonce(message_id, from_server), b"", message)
        if self.algorithm is Signing.AES_CMAC:
            mac = cmac.CMAC(self._aes)
            mac.update(bytes(message))
            return mac.finalize()
        return hmac.digest(self._key, message, "sha256")[:_TAG_SIZE]


class Sealer:
    """Encrypts and decrypts one session's messages (MS-SMB2 3.1.4.3 and 3.2.5.1.1.1)."""

    def __init__(self, cipher: Cipher, send_key: bytes, receive_key: bytes, session: int) -> None:
        self.cipher = cipher
        is_gcm = cipher in (Cipher.AES_128_GCM, Cipher.AES_256_GCM)
        algorithm = aead.AESGCM if is_gcm else aead.AESCCM
        self._send, self._receive = algorithm(send_key), algorithm(receive_key)
        self._nonce_size = 12 if is_gcm else 11
        self._nonces = itertools.count(1)
        self._session = session

    def seal(self, message: bytes | bytearray) -> bytes:
        nonce = next(self._nonces).to_bytes(self._nonce_size, "little")
        rest = _TRANSFORM_REST.pack(nonce, len(message), 1, self._session)
        sealed = memoryview(self._send.encrypt(nonce, message, rest))
        return b"".join((TRANSFORM_MAGIC, sealed[-_TAG_SIZE:], rest, sealed[:-_TAG_SIZE]))

    def unseal(self, frame: memoryview) -> bytearray:
        _, tag = unpack(_TRANSFORM_START, frame)
        nonce, *_ = unpack(_TRANSFORM_REST, frame, _TRANSFORM_START.size)
        rest = frame[_TRANSFORM_START.size : _TRANSFORM_SIZE]
        sealed = b"".join((frame[_TRANSFORM_SIZE:], tag))
        try:
            return bytearray(self._receive.decrypt(nonce[: self._nonce_size], sealed, rest))
        except InvalidTag:
            raise ProtocolError("a reply cannot be decrypted") from None


@dataclass(slots=True, eq=False)
class SessionKeys:
    """What a connection needs of one session: its id, and how its messages are protected."""

    id: int = 0
    signer: Signer | None = None
    sealer: Sealer | None = None
    encrypting: bool = False
    # The last request, kept only until there is a signer, whose key is derived from it.
    last_sent: bytes = b""
    # Once it is set, the server may have dropped the keys, and no reply is believed.
    is_ended: bool = False


def session_of_transform(frame: memoryview) -> int:
    """Return the SessionId of an encrypted frame (MS-SMB2 2.2.41)."""
    return int(unpack(_TRANSFORM_REST, frame, _TRANSFORM_START.size)[-1])
