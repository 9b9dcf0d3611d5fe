"""Every test here runs inside the domain's network, where the host's loopback is out of reach.

Host names and gssapi work in the test process as on a machine of the domain. `start_samba` gives a
standalone Samba on the network's own 127.0.0.1. `admin`, `smb`, `new_folder`, `folder` and
`example` are the member server's. A fixture of a wider scope than a test runs outside the network,
and must use `with domain.network.entered():` wherever it opens a socket.
"""

from contextlib import ExitStack, closing

import pytest

from tests.lab import site
from tests.lab.domain import running
from tests.lab.domain_gateway import DomainGateway
from tests.lab.domain_guest import DomainGuest
from tests.lab.kernel import unpacked_kernel


@pytest.fixture(scope="session")
def domain(scratch):
    with running(scratch()) as domain:
        yield domain


@pytest.fixture(autouse=True)
def _inside_the_network(domain):
    with domain.network.entered():
        yield


@pytest.fixture(scope="session")
def admin(domain):
    with closing(domain.admin(domain.files)) as admin:
        yield admin


@pytest.fixture(scope="session")
def new_folder(admin):
    return admin.new_folder


@pytest.fixture
def smb(domain):
    """Each person's own SMB connection."""
    with ExitStack() as stack:
        yield {name: stack.enter_context(closing(domain.files.user(name))) for name in site.PEOPLE}


@pytest.fixture
def start_gateway(domain, scratch):
    """Runs a gateway on `domain.gw`, or `on` another machine. For example:

        start_gateway(
            domain.files.export("abe", sec="krb5p"),
            credentials=by_keytab(domain),
            nfs={"keytab": "/etc/krb5.keytab"},
            identity={"realms": {"CORP.EXAMPLE": "CORP"}},
        )

    For a standalone Samba, pass `site.export(samba, "abe")` and `credentials=None`.
    """
    with ExitStack() as stack:
        yield lambda *exports, on=domain.gw, **how: stack.enter_context(
            closing(DomainGateway(on, scratch(), exports, **how))
        )


@pytest.fixture(scope="session")
def kernel():
    """Its download needs the host's network, which a test's own fixtures lack."""
    return unpacked_kernel()


@pytest.fixture(scope="session")
def booted(domain, kernel):
    """The guests started so far: one, unless a test left it hanging."""
    guests = []
    yield guests
    for guest in guests:
        guest.stop()


@pytest.fixture
def guest(domain, booted, scratch, start_gateway):
    """client.corp.example, with rpc.gssd running and tickets for alice and bob, but not carol.

    Whatever is mounted under /mnt is unmounted before any gateway stops.
    """
    if not booted or not booted[-1].is_alive:
        booted.append(guest := DomainGuest(domain, scratch(), "client"))
        guest.join()
        for name in ("alice", "bob"):
            guest.kinit(name)
    yield (guest := booted[-1])
    if guest.is_busy:  # The test failed with its script still running.
        guest.stop()
    if guest.is_alive:
        guest.run("umount -a -t nfs4")
