"""XDR (RFC 4506), derived from type annotations.

| Annotation                        | On the wire                                        |
|-----------------------------------|----------------------------------------------------|
| `U32`, `U64`, `I64`, `bool`       | the same                                           |
| `bytes`, `memoryview`             | variable-length opaque; a view is never copied     |
| `Annotated[bytes, Exactly(8)]`    | fixed-length opaque                                |
| `list[T]`                         | variable-length array                              |
| `Annotated[..., AtMost(n)]`       | either of the variable-length ones, with a maximum |
| `T | None`                        | optional data                                      |
| a dataclass                       | a structure                                        |
| `A | B`, each with a class `TAG`  | a discriminated union                              |
"""

import dataclasses
import struct
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

T = TypeVar("T")

Chunks = list[bytes | memoryview]


class XdrError(ValueError):
    """The bytes are not what their type says."""


@dataclasses.dataclass(frozen=True)
class Exactly:
    """The size of a fixed-length opaque."""

    size: int


@dataclasses.dataclass(frozen=True)
class AtMost:
    """The maximum length of an opaque or an array."""

    size: int


U32 = Annotated[int, struct.Struct(">I")]
U64 = Annotated[int, struct.Struct(">Q")]
I64 = Annotated[int, struct.Struct(">q")]

_WORD = struct.Struct(">I")
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
_UNLIMITED = 2**32

word = _WORD.pack


class Reader:
    """A position in XDR data, from which values are decoded."""

    __slots__ = ("data", "offset")

    def __init__(self, data: bytes | memoryview) -> None:
        self.data = memoryview(data)
        self.offset = 0

    @property
    def remaining(self) -> int:
        return len(self.data) - self.offset

    def fixed(self, layout: struct.Struct) -> tuple[Any, ...]:
        try:
            values = layout.unpack_from(self.data, self.offset)
        except struct.error:
            raise XdrError("the data ends too soon") from None
        self.offset += layout.size
        return values

    def word(self) -> int:
        value: int = self.fixed(_WORD)[0]
        return value

    def boolean(self) -> bool:
        value = self.word()
        if value > 1:
            raise XdrError(f"{value} is no boolean")
        return bool(value)

    def opaque(self, limit: int = _UNLIMITED) -> memoryview:
        size = self.word()
        start = self.offset
        if size > limit or size + -size % 4 > self.remaining:
            raise XdrError(f"{size} bytes are too many here")
        self.offset += size + -size % 4
        return self.data[start : start + size]

    def read(self, kind: type[T]) -> T:
        value: T = codec(kind).read(self)
        return value


class Codec(NamedTuple):
    """The functions that decode and encode one type."""

    read: Callable[[Reader], Any]
    write: Callable[[Any, Chunks], None]
    # For a number or a fixed-length opaque, so that a run of them takes one struct call.
    format: str = ""


def opaque(data: bytes) -> bytes:
    return word(len(data)) + data + _PADDING[len(data) % 4]


def write(value: Any, chunks: Chunks) -> None:
    codec(type(value)).write(value, chunks)


def encode(value: Any, kind: Any = None) -> bytes:
    chunks: Chunks = []
    codec(kind or type(value)).write(value, chunks)
    return b"".join(chunks)


_codecs: dict[Any, Codec] = {}


def codec(kind: Any) -> Codec:
    if kind not in _codecs:
        _codecs[kind] = _derive(kind)
    return _codecs[kind]


def _derive(kind: Any) -> Codec:
    limit = _UNLIMITED
    if typing.get_origin(kind) is Annotated:
        kind, detail = typing.get_args(kind)
        if isinstance(detail, struct.Struct):
            return _fixed(detail.format[1:])
        if isinstance(detail, Exactly):
            return _fixed(f"{detail.size}s")
        limit = detail.size
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is bool:
        return Codec(Reader.boolean, lambda value, chunks: chunks.append(word(value)))
    if kind is bytes:
        return Codec(lambda reader: bytes(reader.opaque(limit)), _write_opaque)
    if kind is memoryview:
        return Codec(lambda reader: reader.opaque(limit), _write_opaque)
    if origin is list:
        return _array(codec(arguments[0]), limit)
    if origin in (types.UnionType, typing.Union):
        arms = [arm for arm in arguments if arm is not types.NoneType]
        if len(arms) == len(arguments):
            return _union(arms)
        return _optional(codec(arms[0]) if len(arms) == 1 else _union(arms))
    return _structure(kind)


def _fixed(code: str) -> Codec:
    layout = struct.Struct(">" + code)
    return Codec(
        lambda reader: reader.fixed(layout)[0],
        lambda value, chunks: chunks.append(layout.pack(value)),
        code,
    )


def _write_opaque(value: bytes | memoryview, chunks: Chunks) -> None:
    chunks += (word(len(value)), value, _PADDING[len(value) % 4])


def _array(item: Codec, limit: int) -> Codec:
    def read(reader: Reader) -> list[Any]:
        count = reader.word()
        if count > min(limit, reader.remaining // 4):
            raise XdrError(f"{count} items are too many here")
        return [item.read(reader) for _ in range(count)]

    def write(values: list[Any], chunks: Chunks) -> None:
        chunks.append(word(len(values)))
        for value in values:
            item.write(value, chunks)

    return Codec(read, write)


def _optional(item: Codec) -> Codec:
    def write(value: Any, chunks: Chunks) -> None:
        chunks.append(word(value is not None))
        if value is not None:
            item.write(value, chunks)

    return Codec(lambda reader: item.read(reader) if reader.boolean() else None, write)


def _union(arms: list[Any]) -> Codec:
    by_tag = {arm.TAG: codec(arm) for arm in arms}

    def read(reader: Reader) -> Any:
        tag = reader.word()
        if tag not in by_tag:
            raise XdrError(f"{tag} selects no arm of the union")
        return by_tag[tag].read(reader)

    def write(value: Any, chunks: Chunks) -> None:
        chunks.append(word(value.TAG))
        by_tag[value.TAG].write(value, chunks)

    return Codec(read, write)


def _structure(kind: Any) -> Codec:
    hints = typing.get_type_hints(kind, include_extras=True)
    fields = [(field.name, codec(hints[field.name])) for field in dataclasses.fields(kind)]
    if fields and all(field.format for _, field in fields):
        layout = struct.Struct(">" + "".join(field.format for _, field in fields))
        names = [name for name, _ in fields]
        return Codec(
            lambda reader: kind(*reader.fixed(layout)),
            lambda value, chunks: chunks.append(layout.pack(*[getattr(value, n) for n in names])),
        )

    def write(value: Any, chunks: Chunks) -> None:
        for name, field in fields:
            field.write(getattr(value, name), chunks)

    return Codec(lambda reader: kind(*[field.read(reader) for _, field in fields]), write)
