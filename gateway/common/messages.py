"""Protobuf messages as plain values, for JSON."""

from typing import Any

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp


def plain(message: Message) -> Any:
    """Return a message as dicts and lists.

    Unlike in protobuf's own JSON, numbers stay numbers and enums are single words.
    """
    if isinstance(message, Timestamp):
        return message.ToJsonString()
    return {
        field.name: _plain_value(field, getattr(message, field.name))
        for field in message.DESCRIPTOR.fields
        if not field.has_presence or message.HasField(field.name)
    }


def _plain_value(field: Any, value: Any) -> Any:
    if field.enum_type:
        name = field.enum_type.values_by_number[value].name
        return name.partition("_")[2].lower() if value else None
    if field.is_repeated:
        return [plain(item) if field.message_type else item for item in value]
    return plain(value) if field.message_type else value
