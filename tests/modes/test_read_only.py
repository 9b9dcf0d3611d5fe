"""The read-only bit, which stands for a mode without w and keeps nothing from being removed."""

import json
import os
import signal

import pytest
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.common import dos
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.lab import site
from tests.lab.nfs import outcome, status_of

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba]


def is_read_only(admin, path):
    share, _, rest = path.lstrip("/").partition("/")
    return bool(admin.connection.listPath(share, rest)[0].get_attributes() & dos.READ_ONLY)


@pytest.fixture(params=["abe", "posix"])
def shared(request, admin, new_folder, team):
    """A folder of staff's, with a read-only file and folder of alice's."""
    if request.param == "posix":
        team = new_folder("posix")
        admin.on_disk(f"{team}/d").mkdir(), admin.on_disk(f"{team}/f").write_text("text")
        for path, mode in ((team, 0o770), (f"{team}/d", 0o770), (f"{team}/f", 0o660)):
            os.chown(admin.on_disk(path), site.UIDS["alice"], site.GROUPS["staff"].gid)
            admin.on_disk(path).chmod(mode)
    else:
        admin.make_directory(f"{team}/d"), admin.write(f"{team}/f", b"text")
    for name in "df":
        admin.set_basics(f"{team}/{name}", attributes=dos.READ_ONLY)
    return team


def test_chmod_sets_and_clears_it(admin, alice, bob, team):
    alice.put(path := f"{team}/f", b"text")
    alice.set(path, {Attr.MODE: 0o440})
    assert status_of(bob.put, path, b"") is status_of(alice.put, path, b"") is Status.ACCESS
    with pytest.raises(SessionError):
        admin.write(path, b"")
    admin.set_basics(path, attributes=dos.NORMAL)
    site.eventually(lambda: alice.get(path, Attr.MODE), 0o660)


def test_whoever_can_clear_it_can_chmod_and_nothing_more(admin, bob, shared):
    shown = bob.get(path := f"{shared}/f", Attr.MODE)
    assert not shown & 0o222
    assert outcome(bob.set, path, {Attr.MODE: shown | 0o206}) is Status.PERM
    bob.set(path, {Attr.MODE: shown | 0o200})
    bob.put(path, b"his")
    assert not is_read_only(admin, path)


@pytest.mark.parametrize("how", ["remove", "remove while open", "replace"])
def test_it_keeps_nothing_from_being_removed(admin, alice, bob, shared, how):
    alice.link(f"{shared}/f", f"{shared}/other")
    opened = how == "remove while open" and alice.open(handle := alice.handle(f"{shared}/f"))
    bob.put(f"{shared}/d/new", b"new")
    assert status_of(bob.remove, f"{shared}/d") is Status.NOTEMPTY
    assert is_read_only(admin, f"{shared}/d")
    if how != "replace":
        bob.remove(f"{shared}/f")
    bob.rename(f"{shared}/d/new", f"{shared}/f")
    bob.remove(f"{shared}/d")
    if opened:
        alice.close(handle, opened)
    site.eventually(
        lambda: sorted(one.name for one in admin.on_disk(shared).iterdir()), ["f", "other"]
    )
    assert (is_read_only(admin, f"{shared}/other"), bob.contents(f"{shared}/f")) == (True, b"new")


def test_it_stops_somebody_who_could_not_clear_it(admin, bob, team):
    entry = Ace(ALLOW, 0, rights.READ | rights.DELETE, admin.sids["bob"])
    admin.write(
        path := f"{team}/f", b"", Descriptor(admin.sids["alice"], admin.sids["staff"], (entry,))
    )
    admin.set_basics(path, attributes=dos.READ_ONLY)
    assert status_of(bob.remove, path) is Status.ACCESS
    assert status_of(bob.set, path, {Attr.MODE: bob.get(path, Attr.MODE) | 0o200}) is Status.PERM
    assert is_read_only(admin, path)


def test_its_creator_writes_a_read_only_file_even_after_the_handle_is_lost(admin, alice, team):
    stateid = alice.create(path := f"{team}/f", mode=0o444)
    assert is_read_only(admin, path)
    alice.write(path, stateid, b"one")
    opens_of = json.loads(admin.samba.run("smbstatus", "--json", "--locks"))["open_files"]
    (file,) = (one for name, one in opens_of.items() if name.endswith(path[4:]))
    os.kill(int(next(iter(file["opens"].values()))["server_id"]["pid"]), signal.SIGTERM)
    site.eventually(lambda: path[5:] in admin.samba.run("smbstatus", "--locks"), False)
    site.eventually(lambda: status_of(alice.write, path, stateid, b" two", 3), Status.OK)
    alice.close(path, stateid)
    assert status_of(alice.open, path, opens.SHARE_WRITE) is Status.ACCESS
    assert (admin.on_disk(path).read_text(), is_read_only(admin, path)) == ("one two", True)
