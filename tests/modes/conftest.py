"""Modes, the read-only bit and root. Each test runs for both ways of acting."""

from contextlib import ExitStack, closing

import pytest

from gateway.harness.samba import WINDOWS_ACLS
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.nfs import Client

SHARES = {
    "abe": WINDOWS_ACLS + site.ABE,
    "both-acls": "vfs objects = acl_xattr",
    "posix": "follow symlinks = no",
    "inheriting": f"{WINDOWS_ACLS}inherit owner = yes",
    "lists": f"{WINDOWS_ACLS}valid users = gateway alice",
}
ADMINS_ADDRESS = "127.0.0.7"
CLIENTS = ["127.0.0.1(rw,insecure)", f"{ADMINS_ADDRESS}(rw,insecure,root_is_admin)"]


@pytest.fixture(scope="package")
def samba(scratch):
    with site.new_samba(scratch(), SHARES, tickets_from=site.GATEWAY_ADDRESS).running() as samba:
        yield samba


@pytest.fixture(scope="package")
def admin(samba):
    with closing(Admin(samba)) as admin:
        yield admin


@pytest.fixture(scope="package")
def new_folder(admin):
    return admin.new_folder


@pytest.fixture(scope="package", params=["user", pytest.param("service", marks=pytest.mark.once)])
def export(request, samba):
    """Gives an export of a share, in one way of acting."""

    def export(share, **keys):
        keys = {"clients": CLIENTS} | keys
        if request.param == "user":
            return site.export_as_user(samba, share, **keys)
        lists = {"valid_users": ["alice"]} if share == "lists" else {}
        return site.export(samba, share, act_as="service", **lists | keys)

    export.acts_as_user = request.param == "user"
    return export


@pytest.fixture(scope="package")
def shared_gateway(export, scratch):
    with closing(site.Gateway(scratch(), [*map(export, SHARES)], **site.NO_EXPIRY)) as gateway:
        yield gateway


@pytest.fixture(scope="package")
def smb(samba):
    with ExitStack() as stack:
        users = {name: site.smb_user(samba, name) for name in site.PEOPLE}
        for user in users.values():
            stack.callback(user.close)
            user.listing("/abe")  # Samba hangs up on a connection that has no share for a minute.
        yield users


@pytest.fixture
def team(new_folder):
    return new_folder("abe", "staff:m", flags=INHERITABLE)


@pytest.fixture
def root(gateway):
    """On a client with `root_is_admin`."""
    return Client(gateway.session(source=(ADMINS_ADDRESS, 0)), site.user("root"))
