"""A DFS link is listed as Samba lists it, and whatever else is done to it fails with the cause."""

from contextlib import closing

import pytest

from gateway.common import dos
from gateway.common.errors import SetupError
from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.harness.samba import SERVICE_ACCOUNT
from gateway.nfs.wire.numbers import Attr, Status
from gateway.setup.checking import check_everything
from gateway.setup.findings import Check
from gateway.smb import files
from gateway.smb.transport.tree import Target, connect
from gateway.store.lookup import dfs
from tests.lab import site
from tests.lab.nfs import fails_with, status_of
from tests.verify.conftest import Verify

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

ROOT = "msdfs root = yes\n"
TARGET = "msdfs:elsewhere\\data"
SHARES = {
    "abe": site.SHARES["abe"] + ROOT,
    "posix": site.SHARES["posix"] + ROOT,
    "proxy": ROOT + "msdfs proxy = \\elsewhere\\data\n",
}
BOTH = pytest.mark.parametrize("share", ["abe", "posix"])


@pytest.fixture(scope="module")
def samba(scratch):
    with site.new_samba(scratch(), SHARES).running() as samba:
        for share in ("abe", "posix"):
            for folder in ("links", "large", "empty"):
                (samba.root / share / folder).mkdir()
                (samba.root / share / folder).chmod(0o777)
            for link in ("link", "links/deep", "large/link"):
                (samba.root / share / link).symlink_to(TARGET)
            for number in range(300):
                (samba.root / share / f"large/{number}").touch()
        yield samba


@pytest.fixture(scope="module")
def gateway(samba, scratch):
    exports = [site.export(samba, share) for share in ("abe", "posix")]
    with closing(site.Gateway(scratch(), exports)) as gateway:
        yield gateway


@BOTH
def test_a_link_is_listed_but_not_entered(samba, gateway, alice, share):
    with closing(site.smb_user(samba, "alice")) as smb:
        for folder in (f"/{share}", f"/{share}/links", f"/{share}/large"):
            assert alice.listing(folder) == smb.listing(folder)
    assert alice.listing(f"/{share}/links") == ["deep/"]
    link = f"/{share}/links/deep"
    assert not alice.get(link, Attr.MODE) & 0o222
    with fails_with(Status.IO):
        alice.listing(link)
    with fails_with(Status.IO):
        alice.handle(f"{link}/file")
    (line,) = (line for line in gateway.log.splitlines() if link in line)
    assert line.endswith(
        f"smb://127.0.0.1:{samba.port}{link} is a DFS link, which the gateway does not follow; "
        "export smb://elsewhere/data instead"
    )


@BOTH
def test_nothing_damages_a_link(samba, alice, share):
    top, link = f"/{share}", f"/{share}/link"
    alice.put(f"{top}/file", b"text")
    alice.make(f"{top}/folder")
    before = sorted((samba.root / share).rglob("*"))
    attempts = [
        (alice.create, link),
        (alice.put, link, b""),
        (alice.make, link),
        (alice.make, f"{top}/LINK"),
        (alice.create, f"{link}/new"),
        (alice.link, f"{top}/file", link),
        (alice.rename, f"{top}/file", link),
        (alice.rename, f"{top}/folder", link),
        (alice.rename, f"{top}/folder", f"{top}/LINK"),
        (alice.rename, link, f"{top}/other"),
        (alice.remove, link),
        (alice.remove, f"{top}/links"),
        (alice.set, link, {Attr.MODE: 0o700}),
    ]
    statuses = [status_of(*attempt) for attempt in attempts]
    assert not {Status.OK, Status.DELAY, Status.NOENT} & set(statuses), statuses
    assert sorted((samba.root / share).rglob("*")) == before
    assert str((samba.root / share / "link").readlink()) == TARGET


def test_verify_goes_past_a_link(gateway):
    report = Verify().report(gateway, "/abe/links")
    assert not report["differences"]
    assert [list(doubt.values()) for doubt in report["could_not_tell"]] == [
        ["/abe/links/deep", "list", "it is a DFS link"]
    ]


@pytest.mark.parametrize(
    ("share", "link"), [("abe/links/deep/below", "abe/links/deep"), ("proxy", "proxy")]
)
async def test_a_link_cannot_be_exported(samba, scratch, share, link):
    folder, export = scratch(), site.export(samba, share, "/a")
    cause = f"smb://127.0.0.1:{samba.port}/{link} is a DFS link, which the gateway does not follow"
    remedy = "export smb://elsewhere/data instead"
    with pytest.raises(SetupError, match=f"{cause}; {remedy}"):
        site.Gateway(folder, [export])
    found = []
    await check_everything(Check(found.append), folder / "abegate.toml", None)
    assert [(one.detail, one.remedy) for one in found if one.outcome != "ok"] == [(cause, remedy)]


async def test_a_link_that_opens_is_known_by_its_tag(samba, monkeypatch):
    """As on Windows, where a link is a folder with a reparse point and an ACL of its own."""
    credentials = Credentials(SERVICE_ACCOUNT, site.PASSWORD)
    tree = await connect(Target(Endpoint("127.0.0.1", samba.port), "abe", credentials))
    with closing(tree.connection):
        info, descriptor = await files.inspect(tree, "empty")
        info = info._replace(attributes=dos.DIRECTORY | dos.REPARSE_POINT)

        async def as_windows(*_):
            return files.InfoAndDescriptor(info, descriptor)

        monkeypatch.setattr(files, "inspect", as_windows)
        assert await dfs.inspect(tree, "link") == (info._replace(is_dfs_link=True), descriptor)
        assert await dfs.inspect(tree, "empty") == (info, descriptor)
