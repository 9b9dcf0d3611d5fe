"""Where the gateway is right, `abegate verify` finds nothing, and changes nothing."""

import os

import pytest

from gateway.acl import rights
from tests.lab import random_tree, site

pytestmark = pytest.mark.slow


def state_on_disk(top):
    """Any change to a file's data or attributes moves its ctime."""
    return {path: path.stat().st_ctime_ns for path in top.rglob("*")}


@pytest.mark.parametrize(("share", "name"), list(zip(site.SHARES, site.PEOPLE, strict=True)))
def test_a_random_tree(verify, gateway, admin, new_folder, share, name):
    top = new_folder(share)
    tree = random_tree.build(admin, top, seed=1)
    # Most of the tree would lie behind the first folders, which few may list.
    for path in tree.directories[1:9]:
        if share == "posix":
            admin.on_disk(path).chmod(0o755)
        else:
            admin.secure(path, admin.acl("everyone"))
    before = state_on_disk(admin.on_disk(top))
    report = verify.report(gateway, top, user=name)
    assert (report["differences"], report["could_not_tell"]) == ([], [])
    assert report["library"] == "pysmb"
    assert report["files"] >= 5
    assert state_on_disk(admin.on_disk(top)) == before


def test_mapped_names_and_special_files(verify, gateway, admin, folder):
    everyone = admin.acl("everyone:m")
    admin.make_directory(f"{folder}/a\uf022b", everyone)
    admin.write(f"{folder}/a\uf022b/why\uf025 😀", b"text", everyone)
    admin.write(f"{folder}/a\uf022b/pipe", b"LnxFIFO\0", everyone)
    admin.set_basics(f"{folder}/a\uf022b/pipe", attributes=0x4)
    report = verify.report(gateway, f"{folder}/a:b")
    assert (report["differences"], report["files"]) == ([], 2)


def test_busy_and_offline_files_are_no_difference(verify, gateway, admin, folder):
    for name in ("busy", "offline"):
        admin.write(f"{folder}/{name}", b"text", admin.acl("everyone:m"))
    os.setxattr(admin.on_disk(f"{folder}/offline"), "user.DOSATTRIB", b"0x1020\0")
    with admin.opened(f"{folder}/busy", rights.READ, share_mode=1):
        report = verify.report(gateway, folder)
    assert report["differences"] == []
    assert [tuple(doubt.values()) for doubt in report["could_not_tell"]] == [
        (f"{folder}/busy", "write", "the SMB server answered STATUS_SHARING_VIOLATION"),
        (f"{folder}/offline", "read, write", "it is offline, and was not opened"),
    ]
