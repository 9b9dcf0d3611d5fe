"""Here the gateways act as their users, on a Samba with settings that only it can apply."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from gateway.harness.samba import WINDOWS_ACLS
from tests.lab import site
from tests.lab.admin import Admin

MODULES = "acl_xattr:ignore system acls = yes\nvfs objects = acl_xattr"
SHARES = {
    "abe": WINDOWS_ACLS + site.ABE,
    "plain": WINDOWS_ACLS,
    "both-acls": "vfs objects = acl_xattr\n" + site.ABE,
    "posix": site.ABE,
    "posix-veto": "veto files = /.*/\ndelete veto files = yes\nveto files : bob = /secret/",
    "posix-bin": "vfs objects = recycle full_audit\nrecycle:repository = bin/%U\n"
    "full_audit:syslog = no\nfull_audit:prefix = audit of %u\nfull_audit:failure = none\n"
    "full_audit:success = mkdirat renameat unlinkat pwrite pwrite_send pread pread_send",
    "posix-lists": "valid users = gateway alice bob\nread list = bob",
    "posix-admins": "admin users = gateway carol\n" + site.ABE,
    "change": WINDOWS_ACLS,
    "posix-change": "",
}


@pytest.fixture(scope="package")
def samba(scratch):
    how = {"settings": "log level = 1", "tickets_from": site.GATEWAY_ADDRESS}
    with site.new_samba(scratch(), SHARES, **how).running() as samba:
        with closing(Admin(samba)) as admin:
            entries = f"S-1-1-0:ALLOWED/0/CHANGE,{admin.sids['gateway']}:ALLOWED/0/FULL"
        for share in ("change", "posix-change"):
            samba.run("sharesec", share, "--replace", entries)
        yield samba


@pytest.fixture(scope="package")
def admin(samba):
    with closing(Admin(samba)) as admin:
        yield admin


@pytest.fixture(scope="package")
def new_folder(admin):
    def make(share="abe", acl="everyone", mode=0o755, **how):
        if not share.startswith("posix"):
            return admin.new_folder(share, acl, **how)
        path = f"/{share}/{os.urandom(4).hex()}"
        admin.on_disk(path).mkdir()
        admin.on_disk(path).chmod(mode)
        return path

    return make


def _gateway(samba, folder, **how):
    exports = [site.export_as_user(samba, share) for share in SHARES]
    return closing(site.Gateway(folder, exports, **site.NO_EXPIRY, **how))


@pytest.fixture(scope="package")
def shared_gateway(samba, scratch):
    with _gateway(samba, scratch()) as gateway:
        yield gateway


@pytest.fixture(scope="package")
def careless_gateway(samba, scratch):
    """Its policy service allows everybody everything."""
    tests = Path(__file__).parents[1]
    paths = f"{tests / 'lab/allow_everything'}:{tests.parent}"
    with _gateway(samba, scratch(), environment=os.environ | {"PYTHONPATH": paths}) as gateway:
        yield gateway


@pytest.fixture(params=["shared_gateway", "careless_gateway"])
def either_gateway(request):
    yield (gateway := request.getfixturevalue(request.param))
    gateway.hang_up()
