"""The filehandle format. Clients keep handles for ever, so version 1 must stay readable."""

import hashlib
import hmac
import struct
from typing import NamedTuple

from gateway.common.errors import Fault, FileError

_VERSION = 1
# Version, view, export, file number and nonce. The signature follows.
_BODY = struct.Struct(">B3xIIQQ")
_SIGNATURE_SIZE = 16


class FilehandleFields(NamedTuple):
    """What a filehandle holds, besides its signature."""

    # 0 for the pseudo root and the directories that lead from it to the exports.
    export: int
    number: int
    nonce: int = 0
    # 0 for the shared path, and in a private view a number for its owner.
    view: int = 0


class FilehandleSigner:
    """Makes and verifies filehandles, with the secret key from the database."""

    def __init__(self, key: bytes) -> None:
        self._positions = hashlib.blake2b(key=key, digest_size=6, person=b"position")
        self._signatures = hashlib.blake2b(key=key, digest_size=_SIGNATURE_SIZE)

    def sign(self, fields: FilehandleFields) -> bytes:
        export, number, nonce, view = fields
        body = _BODY.pack(_VERSION, view, export, number, nonce)
        return body + self._signature(body)

    def verify(self, filehandle: bytes) -> FilehandleFields:
        if len(filehandle) != _BODY.size + _SIGNATURE_SIZE or filehandle[0] != _VERSION:
            raise FileError(Fault.BAD_HANDLE)
        body = filehandle[: _BODY.size]
        # It may be forged, or from a state that was lost; STALE makes a client start afresh.
        if not hmac.compare_digest(filehandle[_BODY.size :], self._signature(body)):
            raise FileError(Fault.STALE)
        _, view, export, number, nonce = _BODY.unpack(body)
        return FilehandleFields(export, number, nonce, view)

    def position(self, name: str) -> int:
        """Return where a name sorts in listings: a keyed hash of 48 bits, for READDIR cookies."""
        digest = self._positions.copy()
        digest.update(name.encode())
        return int.from_bytes(digest.digest()) or 1

    def _signature(self, body: bytes) -> bytes:
        digest = self._signatures.copy()
        digest.update(body)
        return digest.digest()
