import os

import pytest

from gateway.api import admin_pb2 as pb
from gateway.common import dos
from tests.lab.console import console_of


@pytest.fixture
def abegate(gateway):
    """Administers the shared gateway, and leaves it without rules."""
    with console_of(gateway) as console:
        yield console
        console.stub.ImportRules(pb.ImportRulesRequest(replace=True))


@pytest.fixture
def marked(admin, folder):
    """A folder with a file for each DOS attribute that can hide one, and a file with none."""
    bits = {"hidden": dos.HIDDEN, "system": dos.SYSTEM, "offline": dos.OFFLINE, "usual": 0}
    for name, bit in bits.items():
        path = f"{folder}/{name}"
        admin.write(path, b"text", admin.acl("everyone:m"))
        # No SMB client can mark a file as offline.
        os.setxattr(admin.on_disk(path), "user.DOSATTRIB", b"0x%x\0" % (bit | dos.ARCHIVE))
    return folder
