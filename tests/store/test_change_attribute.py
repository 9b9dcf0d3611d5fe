"""The change attribute never repeats for other contents, and the ctime serves a backup."""

import os
import sqlite3
import time
from contextlib import closing

import pytest

from gateway.acl import rights
from gateway.common import dos
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, xattrs
from gateway.nfs.wire.numbers import Attr, Op
from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.site import eventually

pytestmark = [pytest.mark.slow, pytest.mark.newer_samba, pytest.mark.once]

LONG_AGO = 480_000_000
OLD = {Attr.TIME_MODIFY_SET: basics.Time(LONG_AGO, 0)}
ANYONE = basics.ANONYMOUS_STATEID
FOLDERS = 16


class Site:
    """Its gateway can be ended in each of the ways in which it forgets what it knew."""

    def __init__(self, admin, folder, database):
        self._admin = admin
        exports = [site.export(admin.samba, "plain")]
        self.gateway = site.Gateway(
            folder, exports, cache={"max_folders": FOLDERS}, database=database
        )
        self.alice = self.gateway.client("alice")

    def crash(self):
        self.gateway.restart()
        self.alice = self.gateway.client("alice")

    def restart(self):
        assert self.gateway.server.stop() == 0
        self.gateway.server.start()
        self.alice = self.gateway.client("alice")

    def evict(self):
        for _ in range(FOLDERS + 1):
            self.alice.listing(self._admin.new_folder("plain"))

    def version(self, where):
        found = self.alice.attributes(where, Attr.CHANGE, Attr.TIME_METADATA)
        return found[Attr.CHANGE], nanoseconds(found[Attr.TIME_METADATA])

    def ctime(self, where):
        return self.version(where)[1]


def nanoseconds(moment):
    return moment.seconds * 10**9 + moment.nanoseconds


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def lab(request, admin, scratch):
    url = request.param == "postgres" and request.getfixturevalue("postgres").new_database()
    made = Site(admin, scratch(), url or None)
    yield made
    made.gateway.close()


@pytest.fixture
def folder(new_folder):
    return new_folder("plain", "everyone:f", flags=INHERITABLE)


def old_file(admin, path, content=b"old"):
    admin.write(path, content, admin.acl("everyone:f", "alice"))
    admin.set_basics(path, modified=LONG_AGO)
    return path


def rewrite(client, path, content):
    """As `rsync --inplace --times` does."""
    client.write(path, ANYONE, content)
    client.set(path, OLD)


@pytest.mark.parametrize("forget", [Site.crash, Site.restart, Site.evict])
def test_a_rewrite_with_the_same_size_and_mtime_is_never_forgotten(admin, lab, folder, forget):
    handle = lab.alice.handle(old_file(admin, f"{folder}/f"))
    seen = [lab.version(handle)]
    for content in (b"one", b"two"):
        rewrite(lab.alice, handle, content)
        forget(lab)
        seen.append(lab.version(handle))
    assert len({change for change, _ in seen}) == 3
    assert seen[0][1] < seen[1][1] < seen[2][1]


def test_setting_a_folders_mtime_brings_back_no_old_value(admin, lab, folder):
    before = lab.version(path := old_file(admin, f"{folder}/f"))
    rewrite(lab.alice, path, b"new")
    lab.alice.set(folder, OLD)
    assert lab.version(path)[0] != before[0]


@pytest.mark.parametrize("forget", [Site.crash, Site.evict])
def test_an_smb_users_rewrite_is_never_forgotten(admin, lab, folder, forget):
    before = lab.version(path := old_file(admin, f"{folder}/f"))
    with admin.opened(path, rights.WRITE) as opened:
        admin.connection.writeFile(*opened, b"new")
    admin.set_basics(path, modified=LONG_AGO)
    eventually(lambda: lab.ctime(path) > before[1], True)
    shown = lab.version(path)
    forget(lab)
    change, ctime = lab.version(path)
    assert change != before[0]
    assert ctime >= shown[1]


CHANGES = {
    "write": lambda alice, path: alice.write(path, ANYONE, b"new"),
    "truncate": lambda alice, path: alice.set(path, {Attr.SIZE: 1}),
    "old date": lambda alice, path: alice.set(path, {Attr.TIME_MODIFY_SET: basics.Time(9, 0)}),
    "chmod": lambda alice, path: alice.set(path, {Attr.MODE: 0o600}),
    "hide": lambda alice, path: alice.set(path, {Attr.HIDDEN: True}),
    "mark": lambda alice, path: alice.set(path, {Attr.UNCACHEABLE_FILE_DATA: True}),
    "xattr": lambda alice, path: alice.call(path, Step(Op.SETXATTR, xattrs.SetArgs(0, b"a", b"1"))),
    "rename": lambda alice, path: alice.rename(path, f"{path}.moved"),
    "link": lambda alice, path: alice.link(path, f"{path}.linked"),
}
SMB_CHANGES = {
    "write": lambda admin, path: admin.write(path, b"longer"),
    "old date": lambda admin, path: admin.set_basics(path, modified=9),
    "acl": lambda admin, path: admin.secure(path, admin.acl("alice:f")),
    "hide": lambda admin, path: admin.set_basics(path, dos.HIDDEN),
    "rename": lambda admin, path: admin.rename(path, f"{path}.moved"),
}


def test_every_change_over_nfs_moves_the_ctime_to_the_present(admin, lab, folder):
    handles = {kind: lab.alice.handle(old_file(admin, f"{folder}/{kind}")) for kind in CHANGES}
    unmoved = []
    for kind, change in CHANGES.items():
        before = time.time_ns()
        change(lab.alice, f"{folder}/{kind}")
        unmoved += [kind] * (not before < lab.ctime(handles[kind]) < time.time_ns())
    assert not unmoved


@pytest.mark.parametrize("is_up", [True, False], ids=["watched", "while it is down"])
def test_every_change_over_smb_moves_the_ctime_to_the_present(admin, lab, folder, is_up):
    handles = {kind: lab.alice.handle(old_file(admin, f"{folder}/{kind}")) for kind in SMB_CHANGES}
    lab.alice.listing(folder)
    if not is_up:
        assert lab.gateway.server.stop() == 0
    before = time.time_ns()
    for kind, change in SMB_CHANGES.items():
        change(admin, f"{folder}/{kind}")
    admin.on_disk(f"{folder}/unpacked").mkdir()
    admin.on_disk(f"{folder}/unpacked/f").touch()
    for name in ("unpacked/f", "unpacked"):
        os.utime(admin.on_disk(f"{folder}/{name}"), (LONG_AGO, LONG_AGO))
    if not is_up:
        lab.crash()
    handles["new with an old date"] = f"{folder}/unpacked/f"
    eventually(lambda: [kind for kind, one in handles.items() if lab.ctime(one) < before], [])


def test_a_file_that_was_there_all_along_has_the_servers_ctime(admin, lab, scratch):
    """Or else the second backup would be a full one too."""
    before = time.time_ns()
    path = old_file(admin, f"{admin.new_folder('plain')}/f")
    made = time.time_ns()
    with closing(site.Gateway(scratch(), [site.export(admin.samba, "plain")])) as gateway:
        ctime = nanoseconds(gateway.client("alice").get(path, Attr.TIME_METADATA))
    assert ctime == LONG_AGO * 10**9 or before <= ctime <= made  # From 4.23 Samba has a real one.


@pytest.mark.parametrize("forget", [Site.crash, Site.restart, Site.evict])
def test_what_has_not_changed_does_not_look_changed(admin, lab, folder, request, forget):
    paths = [old_file(admin, f"{folder}/{name}") for name in ("read", "written", "linked")]
    lab.alice.contents(paths[0])
    rewrite(lab.alice, paths[1], b"new")
    lab.alice.link(paths[2], f"{folder}/.link")
    lab.alice.put(f"{folder}/made", b"text")
    paths += [f"{folder}/.link", f"{folder}/made"]
    # Each gets its last version, and its row gets that once the file is quiet.
    for _ in range(2):
        lab.alice.listing(folder)
        eventually(lambda: rows_changing(lab.gateway, request), 0)
    before = [lab.version(path) for path in paths], lab.ctime(folder)
    forget(lab)
    assert ([lab.version(path) for path in paths], lab.ctime(folder)) == before


def rows_changing(gateway, request):
    """Among the last files that it came to know."""
    query = "SELECT count(*) FROM (SELECT * FROM files ORDER BY number DESC LIMIT 5) AS last"
    return int(sql(gateway, request, f"{query} WHERE digest = 1"))


def sql(gateway, request, query):
    if (state := gateway.folder / "state/state.db").exists():
        with closing(sqlite3.connect(state)) as database:
            return database.execute(query).fetchone()[0]
    url = gateway.config.read_text().split('database = "')[1].split('"')[0]
    return request.getfixturevalue("postgres").sql(query, url)


def test_a_run_of_writes_costs_the_database_two_updates(admin, start_gateway, postgres, folder):
    url, path = postgres.new_database(), old_file(admin, f"{folder}/f")
    gateway = start_gateway(site.export(admin.samba, "plain"), database=url)
    alice = gateway.client("alice")
    stateid = alice.open(handle := alice.handle(path), access=3)
    postgres.sql(
        """CREATE TABLE updates (digest bigint);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
            'BEGIN INSERT INTO updates VALUES (NEW.digest); RETURN NULL; END';
        CREATE TRIGGER note AFTER UPDATE OF change ON files FOR EACH ROW EXECUTE FUNCTION note()""",
        url,
    )
    changes = set()
    for number in range(100):
        alice.write(handle, stateid, b"%3d" % number, stable=number % 2 * data.FILE_SYNC)
        changes.add(alice.get(handle, Attr.CHANGE))
    alice.close(handle, stateid)
    assert len(changes) == 100
    eventually(lambda: postgres.sql("SELECT count(*) FROM updates WHERE digest <> 1", url), "1")
    assert postgres.sql("SELECT count(*) FROM updates", url) == "2"


def test_gateways_on_one_database_agree(admin, start_gateway, postgres, folder):
    url, path = postgres.new_database(), old_file(admin, f"{folder}/f")
    first, second = (
        start_gateway(site.export(admin.samba, "plain"), database=url).client("alice")
        for _ in range(2)
    )

    def version(client):
        return client.attributes(path, Attr.CHANGE, Attr.TIME_METADATA)

    seen = [version(first)]
    assert version(second) == seen[0]
    for writer in (first, second):
        rewrite(writer, path, b"%3d" % len(seen))
        eventually(lambda: version(first) == version(second), True)
        seen.append(version(first))
    assert len({one[Attr.CHANGE] for one in seen}) == 3


def test_a_ctime_outlasts_the_gateway_that_showed_it(
    admin, start_gateway, postgres, folder, request
):
    url, path = postgres.new_database(), old_file(admin, f"{folder}/f")
    first, second = (
        start_gateway(site.export(admin.samba, "plain"), database=url) for _ in range(2)
    )
    here, there = first.client("alice"), second.client("alice")
    stateid = here.open(handle := here.handle(path), access=3)
    here.write(handle, stateid, b"one")
    there.get(handle, Attr.CHANGE)
    there.set(handle, {Attr.UNCACHEABLE_FILE_DATA: True})  # Of this, no watch tells the first.
    shown = nanoseconds(there.get(handle, Attr.TIME_METADATA))
    second.server.kill()
    here.close(handle, stateid)
    eventually(lambda: rows_changing(first, request), 0)
    second.server.start()
    assert nanoseconds(second.client("alice").get(handle, Attr.TIME_METADATA)) >= shown


def test_a_lock_and_an_open_see_what_was_never_notified(start_samba, start_gateway):
    samba = start_samba(settings="kernel change notify = no")
    with closing(Admin(samba)) as admin:
        admin.write(path := "/plain/log", b"", admin.acl("everyone:f"))
        alice = start_gateway(site.export(samba, "plain")).client("alice")
        stateid = alice.open(handle := alice.handle(path), access=3)
        with admin.opened(path, rights.WRITE) as opened:
            for turn in range(20):
                assert admin.try_lock(opened, 0, 2**40)
                admin.connection.writeFile(*opened, b"smb\n", admin.on_disk(path).stat().st_size)
                assert admin.try_lock(opened, 0, 2**40, flags=4)
                if turn % 2:
                    stateid = alice.open(handle, access=3)
                    assert alice.get(handle, Attr.SIZE) == 8 * turn + 4
                lock = alice.lock(handle, stateid, 0, 2**40, owner=b"%d" % turn)
                alice.write(handle, stateid, b"nfs\n", alice.get(handle, Attr.SIZE))
                alice.unlock(handle, lock, 0, 2**40)
                before = alice.get(handle, Attr.CHANGE)
            assert admin.on_disk(path).read_bytes() == b"smb\nnfs\n" * 20
            admin.connection.writeFile(*opened, b"SMB")
            alice.lock(handle, stateid, 0, 2**40)
            assert alice.get(handle, Attr.CHANGE) != before
