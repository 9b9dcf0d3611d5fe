"""Having `hosts allow` or `hosts deny` of [global] admit the gateway's two addresses.

smbd checks those lists as it accepts a connection, before it reads the file for that address. A
line of the gateway's own would outlast later edits, so the addresses go into the one that is there.
"""

import ipaddress
import re

from gateway.common.errors import SetupError
from gateway.setup.gateway_settings import SERVICE_ADDRESS, USER_ADDRESS
from gateway.setup.hosts import admits
from gateway.setup.smb_conf import Section

_BOTH = f"{SERVICE_ADDRESS},{USER_ADDRESS}"
_BEFORE, _AFTER = f"{_BOTH},".encode(), f" EXCEPT {_BOTH}".encode()
_HEADER = re.compile(rb"(?m)^[ \t]*\[([^\]\n]*)\]")
_LINE = rb"(?im)^[ \t]*(?:hosts *%s|%s *hosts)[ \t]*=[ \t]*((?:[^\n]*\\\r?\n)*[^\r\n]*)"


def list_to_change(server: Section) -> str:
    """Return the setting that must admit the gateway. Empty if it is admitted."""
    if all(admits(server, ipaddress.ip_address(one)) for one in (SERVICE_ADDRESS, USER_ADDRESS)):
        return ""
    return "hosts allow" if server["hosts allow"] else "hosts deny"


def added_to_value(value: bytes, setting: str) -> bytes:
    return _BEFORE + value if setting == "hosts allow" else value + _AFTER


def added_to(smb_conf: bytes, setting: str) -> bytes:
    """Return smb.conf with the addresses in that setting, if the file itself has it."""
    word = setting.removeprefix("hosts ").encode()
    for line in reversed(list(re.finditer(_LINE % (word, word), smb_conf))):
        sections = _HEADER.findall(smb_conf, 0, line.start())
        if not sections or sections[-1].strip().lower() in (b"global", b"globals"):
            value = added_to_value(line[1], setting)
            return smb_conf[: line.start(1)] + value + smb_conf[line.end(1) :]
    return smb_conf


def taken_from(text: bytes) -> bytes:
    return text.replace(_BEFORE, b"").replace(_AFTER, b"")


def refusal(setting: str) -> SetupError:
    addresses = f"{SERVICE_ADDRESS} {USER_ADDRESS}"
    return SetupError(
        f"`{setting}` of [global] bars the gateway, and cannot be changed from here",
        f"have it admit {addresses}, and run this again",
    )
