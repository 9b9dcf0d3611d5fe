"""Telling a service manager how things stand, as in sd_notify(3)."""

import logging
import os
import socket
import time

from gateway.common.text import escape_controls

log = logging.getLogger(__name__)


def ready(status: str) -> None:
    _send("READY=1", f"STATUS={escape_controls(status)}")


def reloading() -> None:
    _send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}", "STATUS=reloading")


def stopping() -> None:
    _send("STOPPING=1", "STATUS=stopping")


def _send(*lines: str) -> None:
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + name[1:] if name.startswith("@") else name
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)
    except OSError as error:
        log.warning("cannot send %s to NOTIFY_SOCKET, %s: %s", lines[0], name, error)
