"""Changing the configuration of a service that is running."""

import re
import signal

from gateway.acl import rights
from tests.lab import site

_OUTCOME = re.compile(r"(INFO reloaded|ERROR not reloaded).*\n")


def hang_up(server):
    """Send SIGHUP, and return all that the reload has logged."""
    before = len(server.log.read_text())
    server.process.send_signal(signal.SIGHUP)
    site.eventually(lambda: bool(_OUTCOME.search(server.log.read_text(), before)), True)
    return server.log.read_text()[before:]


def rewrite(gateway, *exports, **sections):
    sections["nfs"] = {"listen": [f"127.0.0.1:{gateway.port}"], **sections.get("nfs", {})}
    site.write_config(gateway.folder, exports, **site.NO_EXPIRY | sections)


def reload(gateway, *exports, **sections):
    rewrite(gateway, *exports, **sections)
    said = hang_up(gateway.server)
    assert "INFO reloaded" in said, said
    return said


def is_locked(admin, path):
    with admin.opened(path, rights.READ | rights.WRITE) as opened:
        return not admin.try_lock(opened, 0, 1)
