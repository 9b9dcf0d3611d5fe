import os
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from hypothesis import settings

from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.member import DOMAIN
from tests.lab.postgres import Postgres

# Or gRPC's handlers run in each child that a test starts as another user, and can abort it.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


OWN_SERVERS = {"capped_gateway", "domain", "postgres", "start_gateway", "start_samba"}
# These go first, so that no worker is left with one when the others have finished.
LONGEST = (
    "guest", "domain", "tests.deploy.test_package", "tests.faults.test_faults",
    "tests.cli.test_demo", "tests.view.test_twin_model", "tests.races.test_races",
)  # fmt: skip


def _group(item):
    """Tests that share the domain, a guest or a module's servers, go to the same worker."""
    shared = [name for name in ("domain", "guest") if name in item.fixturenames]
    package = item.path.parent.name
    return (
        shared[0] if shared else package if package in ("acting", "modes") else item.module.__name__
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    if not os.environ.get("LONG"):
        items[:] = [item for item in items if not item.get_closest_marker("long")]
    if site.ACTS_AS_USER:
        items[:] = [item for item in items if not item.get_closest_marker("as_service")]
    if DOMAIN:
        items[:] = [item for item in items if not item.get_closest_marker("standalone")]
    items.sort(key=lambda item: (*LONGEST, _group(item)).index(_group(item)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
        if OWN_SERVERS & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def scratch():
    """Makes folders with short paths, since a Unix socket's may have only 107 bytes."""
    with tempfile.TemporaryDirectory(prefix="abegate-") as root:
        yield lambda: Path(tempfile.mkdtemp(dir=root, prefix=""))


@pytest.fixture(scope="session")
def samba(scratch):
    with site.new_samba(scratch()).running() as samba:
        if not DOMAIN:
            samba.run("pdbedit", "-u", "dave", "--account-control=[D]")
        yield samba


@pytest.fixture(scope="session")
def admin(samba):
    with closing(Admin(samba)) as admin:
        yield admin


@pytest.fixture(scope="session")
def postgres(scratch):
    with closing(Postgres(scratch())) as postgres:
        yield postgres


@pytest.fixture
def smb(samba):
    """Each person's own SMB connection."""
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(closing(site.smb_user(samba, name))) for name in site.PEOPLE
        }


@pytest.fixture(scope="session")
def shared_gateway(samba, scratch):
    exports = [site.export(samba, share) for share in site.SHARES]
    with closing(site.Gateway(scratch(), exports, **site.NO_EXPIRY)) as gateway:
        yield gateway


@pytest.fixture
def gateway(shared_gateway):
    """Exports each share under its own name."""
    yield shared_gateway
    shared_gateway.hang_up()


@pytest.fixture
def start_gateway(scratch):
    with ExitStack() as stack:
        yield lambda *exports, **how: stack.enter_context(
            closing(site.Gateway(scratch(), exports, **site.NO_EXPIRY | how))
        )


@pytest.fixture
def start_samba(scratch):
    with ExitStack() as stack:
        yield lambda **how: stack.enter_context(site.new_samba(scratch(), **how).running())


@pytest.fixture
def alice(gateway):
    return gateway.client("alice")


@pytest.fixture
def bob(gateway):
    return gateway.client("bob")


@pytest.fixture(scope="session")
def new_folder(admin):
    return admin.new_folder


@pytest.fixture
def folder(new_folder):
    return new_folder()


@pytest.fixture
def example(admin, folder):
    """The draft's example: alice may see a and b, and bob b and c."""
    for name, readers in {"a": "alice", "b": "alice bob", "c": "bob"}.items():
        admin.write(f"{folder}/{name}", f"text of {name}".encode(), admin.acl(readers))
    return folder
