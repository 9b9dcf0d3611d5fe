"""Asking where a DFS path leads (MS-DFSC 2.2.2 to 2.2.5)."""

import struct

from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply, Request, decode_name, encode_name, unpack

_GET_REFERRALS = 0x00060194
_VERSION = 3
_MAX_REPLY = 56 * 1024
_HEADER = struct.Struct("<2xH4x")
# By version: where the offset of an entry's target is.
_TARGET_OFFSET = {2: struct.Struct("<20xH"), 3: struct.Struct("<16xH")}
_WORD = struct.Struct("<H")


def request(path: str) -> Request:
    """FSCTL_DFS_GET_REFERRALS, to be sent to IPC$."""
    data = _WORD.pack(_VERSION) + encode_name(path + "\0")
    return requests.ioctl(requests.PREVIOUS, _GET_REFERRALS, data, _MAX_REPLY)


def first_target(reply: Reply) -> str:
    """Return the first referral's target, as a UNC path. Empty if there is none."""
    data = requests.ioctl_output(reply)
    entry = data[_HEADER.size :]
    if not unpack(_HEADER, data)[0] or not (layout := _TARGET_OFFSET.get(*unpack(_WORD, entry))):
        return ""
    text = entry[unpack(layout, entry)[0] :]
    return decode_name(text[: len(text) // 2 * 2]).partition("\0")[0]
