"""Names that Samba vetoes or cannot reach, and what is on its disk that SMB cannot make."""

import os
from contextlib import closing, suppress

import pytest
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.harness.samba import WINDOWS_ACLS
from gateway.nfs.wire import basics
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.newer_samba import samba_version
from tests.lab.nfs import status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]

MODULES = "acl_xattr:ignore system acls = yes\nvfs objects = acl_xattr"
SHARES = {
    "plain": WINDOWS_ACLS,
    "posix": "follow symlinks = no",
    "veto": f"{WINDOWS_ACLS}veto files = /Thumbs.db/",
    "fruit": f"{MODULES} fruit streams_xattr",
    "bin": f"{MODULES} recycle",
}
LONG = "n" * 210


@pytest.fixture(scope="module")
def samba(scratch):
    with site.new_samba(scratch(), SHARES).running() as samba:
        yield samba


@pytest.fixture(scope="module")
def admin(samba):
    with closing(Admin(samba)) as admin:
        yield admin


@pytest.fixture(scope="module")
def shared_gateway(samba, scratch):
    exports = [site.export(samba, share) for share in SHARES]
    with closing(site.Gateway(scratch(), exports, **site.NO_EXPIRY)) as gateway:
        yield gateway


@pytest.fixture
def open_folder(admin):
    def make(share="plain"):
        path = admin.new_folder(share, "everyone:f", flags=INHERITABLE)
        admin.on_disk(path).chmod(0o777)
        return path

    return make


@pytest.fixture
def over_smb(samba):
    with closing(site.smb_user(samba, "alice")) as user:
        yield user


def on_disk(admin, folder):
    return sorted(path.name for path in admin.on_disk(folder).iterdir())


def naming(alice, folder):
    """Each way to bring a name about."""
    alice.put(f"{folder}/source", b"text")
    return {
        "create": alice.create,
        "mkdir": alice.make,
        "link": lambda path: alice.link(f"{folder}/source", path),
        "rename": lambda path: alice.rename(f"{folder}/source", path),
    }


@pytest.mark.parametrize("share", ["plain", "posix"])
def test_nothing_is_made_through_a_dangling_link(admin, alice, open_folder, share):
    top, closed = open_folder(share), admin.new_folder(share)
    admin.on_disk(f"{top}/b").symlink_to(f"../{closed.rpartition('/')[2]}/new")
    before = admin.on_disk(closed).stat().st_mtime_ns
    found = {way: status_of(act, f"{top}/b") for way, act in naming(alice, top).items()}
    assert not on_disk(admin, closed)
    assert admin.on_disk(closed).stat().st_mtime_ns == before
    assert admin.on_disk(f"{top}/b").is_symlink()
    assert set(found.values()) <= {Status.EXIST, Status.ACCESS}, found


@pytest.mark.parametrize("share", ["plain", "posix"])
def test_links_on_disk_are_as_over_smb(admin, alice, over_smb, open_folder, share):
    top = open_folder(share)
    alice.make(f"{top}/folder")
    alice.put(f"{top}/folder/inner", b"text")
    for name, target in {"to file": "folder/inner", "to folder": "folder", "to none": "x"}.items():
        admin.on_disk(f"{top}/{name}").symlink_to(target)
    reachable = ["folder/", "to file", "to folder/"] if share == "plain" else ["folder/"]
    assert set(reachable) <= set(over_smb.listing(top))
    assert alice.listing(top) == reachable
    for path in (f"{top}/to file", f"{top}/to folder/inner"):
        if share == "plain":
            assert alice.contents(path) == b"text"
        else:
            assert status_of(alice.contents, path) is Status.NOENT
    assert status_of(alice.handle, f"{top}/to none") is Status.NOENT


def test_a_link_on_disk_gives_no_more_than_its_target(admin, alice, open_folder):
    top = open_folder()
    admin.write(f"{top}/secret", b"text", admin.acl("bob:f", "bob"))
    admin.on_disk(f"{top}/link").symlink_to("secret")
    assert status_of(alice.open, f"{top}/link") is Status.ACCESS


@pytest.mark.parametrize("target", ["folder", "file"])
def test_moving_or_removing_a_link_on_disk_spares_its_target(admin, alice, open_folder, target):
    top = open_folder()
    alice.make(f"{top}/folder")
    alice.put(f"{top}/file", b"text")
    admin.on_disk(f"{top}/link").symlink_to(target)
    handle = alice.handle(f"{top}/{target}")
    alice.rename(f"{top}/link", f"{top}/moved")
    assert admin.on_disk(f"{top}/moved").is_symlink()
    alice.remove(f"{top}/moved")
    assert alice.listing(top) == ["file", "folder/"]
    if samba_version() >= (4, 22):  # An older one gives no sign that it was a link.
        assert alice.handle(f"{top}/{target}") == handle
    assert alice.contents(f"{top}/file") == b"text"


def test_replacing_a_link_on_disk_spares_its_target(admin, alice, open_folder):
    top = open_folder()
    for name in ("target", "new"):
        alice.put(f"{top}/{name}", name.encode())
    admin.on_disk(f"{top}/link").symlink_to("target")
    alice.rename(f"{top}/new", f"{top}/link")
    found = {path.name: path.read_text() for path in admin.on_disk(top).iterdir()}
    assert found == {"link": "new", "target": "target"}


def test_changes_reach_through_a_link_on_disk(admin, alice, open_folder):
    top = open_folder()
    alice.make(f"{top}/folder")
    admin.on_disk(f"{top}/link").symlink_to("folder")
    alice.put(f"{top}/link/made", b"text")
    alice.rename(f"{top}/link/made", f"{top}/link/moved")
    admin.on_disk(f"{top}/to file").symlink_to("folder/moved")
    alice.set(f"{top}/to file", {Attr.TIME_MODIFY_SET: basics.Time(9, 0)})
    assert admin.on_disk(f"{top}/folder/moved").stat().st_mtime == 9


@pytest.mark.parametrize("share", ["plain", "posix"])
def test_a_fifo_on_disk_is_a_file_that_cannot_be_read(admin, alice, over_smb, open_folder, share):
    top = open_folder(share)
    os.mkfifo(admin.on_disk(f"{top}/fifo"))
    admin.on_disk(f"{top}/fifo").chmod(0o666)
    assert alice.listing(top) == over_smb.listing(top) == ["fifo"]
    assert status_of(alice.read, f"{top}/fifo", basics.ANONYMOUS_STATEID) is Status.ACCESS


def test_a_path_too_long_for_the_server(admin, alice, open_folder):
    top = path = open_folder()
    actions = naming(alice, top)
    while len(f"{path}/{LONG}".removeprefix("/plain/")) <= 4095:
        alice.make(path := f"{path}/{LONG}")
    found = {way: status_of(act, f"{path}/{LONG}") for way, act in actions.items()}
    assert found == dict.fromkeys(found, Status.NAMETOOLONG)
    longest = "é" + "n" * (4095 - len(path.removeprefix("/plain/")) - 3)
    assert status_of(alice.make, f"{path}/{longest}n") is Status.NAMETOOLONG
    alice.make(f"{path}/{longest}")
    assert alice.listing(path) == [f"{longest}/"]
    alice.remove(f"{path}/{longest}")
    alice.remove(path)


def test_a_folder_that_holds_a_vetoed_file_is_not_empty(admin, alice, open_folder):
    alice.make(folder := f"{open_folder('veto')}/d")
    admin.on_disk(f"{folder}/Thumbs.db").touch()
    assert status_of(alice.remove, folder) is Status.NOTEMPTY
    assert alice.listing(folder) == []
    admin.on_disk(f"{folder}/Thumbs.db").unlink()
    alice.remove(folder)
    assert not admin.on_disk(folder).exists()


def test_such_a_folder_keeps_its_name_though_somebody_has_it_open(admin, alice, open_folder):
    top = open_folder("veto")
    alice.make(f"{top}/d")
    admin.on_disk(f"{top}/d/Thumbs.db").touch()
    with suppress(SessionError), admin.opened(f"{top}/d", rights.LIST):  # The close is refused.
        assert status_of(alice.remove, f"{top}/d") in (Status.OK, Status.NOTEMPTY)
    site.eventually(lambda: on_disk(admin, top), ["d"])


@pytest.mark.parametrize(("share", "name"), [("veto", "Thumbs.db"), ("fruit", "._x")])
def test_a_vetoed_name_is_refused_with_the_cause(admin, gateway, alice, open_folder, share, name):
    top = open_folder(share)
    found = {way: status_of(act, f"{top}/{name}") for way, act in naming(alice, top).items()}
    assert found == dict.fromkeys(found, Status.ACCESS)
    alice.make(f"{top}/folder")
    assert status_of(alice.rename, f"{top}/folder", f"{top}/{name}") is Status.ACCESS
    assert on_disk(admin, top) == ["folder", "source"]
    assert any(name in line and "veto files" in line for line in gateway.log.splitlines())


def test_a_recycle_bin_gets_names_that_users_know(admin, alice, open_folder):
    top = open_folder("bin")
    alice.put(f"{top}/closed.txt", b"text")
    alice.remove(f"{top}/closed.txt")
    stateid, handle = alice.create(f"{top}/open.txt"), alice.handle(f"{top}/open.txt")
    alice.write(handle, stateid, b"text")
    alice.remove(f"{top}/open.txt")
    alice.close(handle, stateid)
    closed, was_open = on_disk(admin, "/bin/.recycle")
    assert closed == "closed.txt"
    assert was_open.startswith("open (deleted ")
    assert was_open.endswith(").txt")
