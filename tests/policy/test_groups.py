import os

import pytest

from gateway.harness.nfs_session import User
from gateway.harness.samba import Group
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.nfs import Client

pytestmark = pytest.mark.slow


def test_all_of_forty_groups_count(start_samba, start_gateway):
    samba = start_samba(
        groups=site.GROUPS | {f"g{n}": Group(22000 + n, ("alice",)) for n in range(40)}
    )
    admin = Admin(samba)
    admin.write("/abe/granted", b"", admin.acl("g29"))
    admin.write("/abe/denied", b"", admin.acl("-g34 g29"))
    assert start_gateway(site.export(samba, "abe")).client("alice").listing("/abe") == ["granted"]


def test_the_hosts_groups_count_only_where_they_are_the_servers(
    start_samba, start_gateway, scratch
):
    unmapped = {
        "lab": (1, "alice"),
        "hr": (2, "bob"),
        "personnel": (3, "alice"),
        "board": (4, "bob"),
    }
    samba = start_samba(groups={n: Group(22000 + i, (m,), False) for n, (i, m) in unmapped.items()})
    samba.run("net", "groupmap", "add", "unixgroup=personnel", "ntgroup=hr", "type=domain")
    for name, (number, _) in unmapped.items():
        (samba.root / "posix" / name).touch(0o640)
        os.chown(samba.root / "posix" / name, 0, 22000 + number)
    groups = scratch() / "group"
    groups.write_text(
        (samba.root / "group").read_text().replace("board:x:22004:bob", "docker:x:22004:alice")
    )
    environment = samba.environment | {"NSS_WRAPPER_GROUP": str(groups)}
    gateway = start_gateway(site.export(samba, "posix"), environment=environment)
    alice = Client(gateway.session(), User(20001, [22002, 22004]))
    assert alice.listing("/posix") == ["lab", "personnel"]
