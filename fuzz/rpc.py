"""What an NFS client sends: records, call headers, operations' arguments and attributes."""

import dataclasses
import struct
import types
import typing
from typing import Annotated, Any

from fuzz.target import Target, Wire, feed, in_loop, settle
from gateway.nfs.attributes.decode import _SETTABLE, decode_settable
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.table import OPERATIONS
from gateway.nfs.wire.basics import CompoundStart, Fattr, bitmap_of
from gateway.rpc import message, xdr
from gateway.rpc.call import Call
from gateway.rpc.connection import Connection, ServerContext
from gateway.rpc.dispatch import Program
from gateway.rpc.gss import wire as gss
from gateway.rpc.message import (
    LAST_FRAGMENT,
    AcceptStat,
    AuthSys,
    CallHeader,
    CallStart,
    OpaqueAuth,
)
from gateway.rpc.xdr import Chunks, Reader, XdrError

_PROGRAM, _VERSION, _MAX_RECORD = 100003, 4, 2**17
_KINDS: list[Any] = [
    *dict.fromkeys(operation.arguments for operation in OPERATIONS.values()),
    *(CompoundStart, gss.Credential, gss.InitArgs),
]
_MOST_ARMS = 8
_STEP = 61


def _example(kind: Any, arm: int) -> Any:
    """A value of any XDR type. `arm` chooses in its unions."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        if isinstance(arguments[1], struct.Struct):
            return 1
        is_fixed = isinstance(arguments[1], xdr.Exactly)
        return bytes(arguments[1].size) if is_fixed else _example(arguments[0], arm)
    if origin is list:
        return [_example(arguments[0], arm)]
    if origin in (types.UnionType, typing.Union):
        return _example(arguments[arm % len(arguments)], arm)
    if not dataclasses.is_dataclass(kind):
        return {bool: True, types.NoneType: None}.get(kind, b"20001")
    hints = typing.get_type_hints(kind, include_extras=True)
    return typing.cast(Any, kind)(*(_example(hints[f.name], arm) for f in dataclasses.fields(kind)))


def _encodings(kind: Any) -> list[bytes]:
    return sorted({xdr.encode(_example(kind, arm), kind) for arm in range(_MOST_ARMS)})


async def _echo_tag(call: Call) -> Chunks:
    return [xdr.opaque(call.arguments.read(CompoundStart).tag)]


async def create_program(host: str, port: int, local: object) -> Program:
    return Program(_PROGRAM, _VERSION, {1: _echo_tag}, host, None, is_for_client=lambda: True)


async def _records(data: bytes) -> bool:
    wire, connection = (
        Wire(),
        Connection(ServerContext(create_program, lambda *_: True, _MAX_RECORD)),
    )
    connection.connection_made(wire)
    await settle()
    for start in range(0, len(data), _STEP):
        feed(connection, data[start : start + _STEP])
        while not (wire.is_reading() or wire.is_closing()):
            await settle()
    await settle()
    connection.connection_lost(None)
    outcomes = set()
    for reply in wire.written:
        reader = Reader(reply)
        assert reader.word() == LAST_FRAGMENT | len(reply) - 4
        assert reply[8:12] == xdr.word(message.REPLY)
        if reply[12:16] == xdr.word(0):
            outcomes.add(reader.read(message.AcceptedReply).outcome)
    assert sum(map(len, wire.written)) <= 2 * len(data), "replies amplify"
    assert AcceptStat.SYSTEM_ERR not in outcomes
    return AcceptStat.SUCCESS in outcomes


def _record_seeds() -> list[bytes]:
    seeds = []
    for flavor in (message.AUTH_NONE, message.AUTH_SYS, message.RPCSEC_GSS):
        credential = OpaqueAuth(flavor, _encodings(AuthSys)[0])
        header = CallHeader(_PROGRAM, _VERSION, 1, credential, OpaqueAuth(message.AUTH_NONE, b""))
        parts = (CallStart(7, message.CALL, message.RPC_VERSION), header, CompoundStart(b"t", 2, 0))
        call = b"".join(map(xdr.encode, parts))
        whole = xdr.word(LAST_FRAGMENT | len(call)) + call
        split = xdr.word(8) + call[:8] + xdr.word(LAST_FRAGMENT | len(call) - 8) + call[8:]
        seeds += [whole, split + whole]
    return seeds


def _arguments(data: bytes) -> bool:
    """The first byte chooses the type."""
    kind, reader = _KINDS[int.from_bytes(data[:1]) % len(_KINDS)], Reader(data[1:])
    try:
        value = reader.read(kind)
    except XdrError:
        return False
    encoded = xdr.encode(value)
    assert len(encoded) == reader.offset
    assert Reader(encoded).read(kind) == value
    return True


def _argument_seeds() -> list[bytes]:
    return [bytes([index]) + one for index, kind in enumerate(_KINDS) for one in _encodings(kind)]


def _attributes(data: bytes) -> bool:
    """The first byte chooses the minor version, and whether a file is being created."""
    choice = int.from_bytes(data[:1])
    try:
        given = Reader(data[1:]).read(Fattr)
        changes = decode_settable(given, minor_version=1 + choice % 2, at_create=choice > 1)
    except (XdrError, NfsError):
        return False
    assert 0 <= (changes.mode or 0) <= 0o7777
    assert 0 <= (changes.size or 0) < 2**63
    assert all(who < 2**32 for who in (changes.owner, changes.group) if isinstance(who, int))
    return True


def _attribute_seeds() -> list[bytes]:
    return [
        b"\3" + xdr.encode(Fattr(bitmap_of(1 << number), value))
        for number, (kind, _) in _SETTABLE.items()
        for value in _encodings(kind)
    ]


RECORDS = Target(in_loop(_records), _record_seeds)
ARGUMENTS = Target(_arguments, _argument_seeds)
ATTRIBUTES = Target(_attributes, _attribute_seeds)
