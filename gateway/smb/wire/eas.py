"""Querying and setting extended attributes (MS-FSCC 2.4)."""

import struct
from collections.abc import Mapping

from gateway.smb.status import NtStatus, ProtocolError
from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply, Request, unpack
from gateway.smb.wire.info import records
from gateway.smb.wire.requests import Handle, InfoType, set_info

_EA_SIZE, _FULL_EA = 7, 15
_EA = struct.Struct("<IxBH")


def query_ea_size(handle: Handle) -> Request:
    """QUERY_INFO for FileEaInformation, which needs no right to read them."""
    return requests.query_info(handle, InfoType.FILE, _EA_SIZE, 4)


def parse_ea_size(reply: Reply) -> int:
    return int.from_bytes(requests.output(reply), "little")


def query_eas(handle: Handle) -> Request:
    """QUERY_INFO for FileFullEaInformation."""
    return requests.query_info(handle, InfoType.FILE, _FULL_EA, 65536)


def parse_eas(reply: Reply) -> dict[bytes, bytes]:
    if reply.status in (NtStatus.NO_EAS_ON_FILE, NtStatus.NO_MORE_EAS):
        return {}
    eas = {}
    for record in records(requests.output(reply)):
        _, name_size, value_size = unpack(_EA, record)
        value = _EA.size + name_size + 1
        if value + value_size > len(record):
            raise ProtocolError("an extended attribute overruns its record")
        if value_size:
            eas[bytes(record[_EA.size : value - 1])] = bytes(record[value : value + value_size])
    return eas


def set_eas(handle: Handle, eas: Mapping[bytes, bytes]) -> Request:
    """SET_INFO for FileFullEaInformation. An empty value removes."""
    data = b""
    for index, (name, value) in enumerate(eas.items(), start=1):
        body = name + b"\0" + value
        body += bytes(-len(body) % 4 if index < len(eas) else 0)
        following = _EA.size + len(body) if index < len(eas) else 0
        data += _EA.pack(following, len(name), len(value)) + body
    return set_info(handle, _FULL_EA, data)
