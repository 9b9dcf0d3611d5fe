"""`abegate state`, and what keeps a change of `database` from losing anything."""

import asyncio
import json
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest

from gateway.common.errors import SetupError
from gateway.config.loading import load_config
from gateway.database.opening import open_database
from gateway.database.records import NfsMetadata, ParentAndName, Version
from gateway.database.snapshot import COLUMNS
from gateway.nfs.wire import opens
from gateway.nfs.wire.numbers import Attr, Status
from tests.database.test_contract import ODD, RULES, record
from tests.failover.test_failover import hello, machine, reclaim
from tests.lab import site
from tests.lab.console import run
from tests.lab.nfs import outcome
from tests.lab.postgres import PASSWORD

pytestmark = pytest.mark.slow

UNREACHED = {
    "path": "/a", "share": "smb://127.0.0.1/a", "credentials": "gateway.cred", "acl": "posix",
    "clients": ["127.0.0.1"],
}  # fmt: skip


class Machine:
    """A configuration and its `state_dir`, without a gateway."""

    def __init__(self, folder, url=None):
        self.folder, self.state = folder, folder / "state"
        self.use(url)

    def use(self, url):
        self.config = site.write_config(self.folder, [UNREACHED], database=url)
        return self

    def __call__(self, *words):
        said = run("state", *words, "--json", "--config", self.config)
        assert PASSWORD not in said
        return json.loads(said)

    def start(self, work=lambda database: database.rules(), user="gateway"):
        async def opened():
            async with open_database(load_config(self.config), user) as database:
                return await work(database)

        return asyncio.run(opened())


async def fill(database):
    """The highest number has been given out, and its row is gone."""
    await database.secrets()
    files = [
        record(2**64 - n, places=(ParentAndName(n, ODD),), nfs_metadata=NfsMetadata(True))
        for n in range(1, 6)
    ]
    await database.add_files(await database.export_number(ODD), files)
    await database.remove_file(files[-1])
    await database.store_rules(RULES)
    await database.add_client(b"client")


async def next_numbers(database):
    await database.add_files(1, [new := record(1)])
    return new.number, await database.export_number("/new")


def rows_of(path):
    with closing(sqlite3.connect(path)) as database:
        return {
            table: sorted(
                database.execute(f"SELECT {names.replace('updated_at,', '')} FROM {table}")
            )
            for table, names in COLUMNS.items()
        }


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
def here(scratch):
    (here := Machine(scratch())).start(fill)
    return here


def test_there_and_back_under_a_client_with_a_lock(samba, admin, scratch, url, new_folder):
    path, folder = new_folder("plain", "everyone:f"), scratch()
    admin.write(f"{path}/mine", b"hers", admin.acl("alice:f", owner="alice"))
    admin.write(f"{path}/theirs", b"his", admin.acl("bob"))
    admin.make_directory(f"{path}/d", admin.acl("alice:f", owner="alice"))
    admin.write(f"{path}/d/secret", b"his", admin.acl("bob"))
    exports, backup = [site.export(samba, "plain")], folder / "backup.db"

    def come_back(gateway):
        alice = machine(gateway)
        assert hello(gateway).server_scope == scope
        assert outcome(gateway.client("bob").open, f"{path}/theirs") is Status.GRACE
        alice.lock(file, reclaim(alice, file), 0, 1, reclaim=True)
        alice.session.finish_reclaim()
        assert (alice.handle(f"{path}/mine"), alice.listing(f"{path}/d")) == (file, [])
        assert alice.get(file, Attr.UNCACHEABLE_FILE_DATA)
        assert alice.get(top, Attr.UNCACHEABLE_DIRENT_METADATA)
        return alice

    with closing(site.Gateway(folder, exports)) as gateway:
        alice, scope = machine(gateway), hello(gateway).server_scope
        alice.session.finish_reclaim()
        top, file = alice.handle(path), alice.handle(f"{path}/mine")
        alice.set(file, {Attr.UNCACHEABLE_FILE_DATA: True})
        alice.set(top, {Attr.UNCACHEABLE_DIRENT_METADATA: True})
        run("rule", "set", f"{path}/d", "--abe", "on", "--config", gateway.config)
        alice.lock(file, alice.open(file, opens.SHARE_BOTH), 0, 1)
        run("state", "backup", backup, "--config", gateway.config)
    copied, kept = rows_of(backup), rows_of(folder / "state/state.db")
    for rows in (copied, kept):  # The versions of files that were in use have moved on since.
        rows["files"] = [row[: -len(Version._fields)] for row in rows["files"]]
    assert copied == kept

    run("state", "move", "--config", site.write_config(folder, exports, database=url))
    with closing(site.Gateway(folder, exports, database=url)) as gateway:
        (alice := come_back(gateway)).put(f"{path}/later", b"later")
        later = alice.handle(f"{path}/later")
        run("state", "backup", backup, "--force", "--config", gateway.config)

    for name in ("state.db", "state.db-wal", "state.db-shm", "spare.db", "on-postgres"):
        (folder / "state" / name).unlink(missing_ok=True)
    shutil.copy(backup, folder / "state/state.db")
    with closing(site.Gateway(folder, exports)) as gateway:
        assert come_back(gateway).contents(later) == b"later"


def test_every_row_and_the_sequences_go_both_ways(here, scratch, url):
    source, there = here.state / "state.db", Machine(scratch())
    before, rows = source.read_bytes(), rows_of(source)
    counts = {"exports": 1, "files": 4, "rules": 2, "clients": 1}
    assert here.use(url)("move").items() > counts.items()
    assert source.read_bytes() == before
    there.state.mkdir()
    assert here("backup", there.state / "state.db").items() > counts.items()
    assert [(p.name, p.stat().st_mode & 0o777) for p in there.state.iterdir()] == [
        ("state.db", 0o600)
    ]
    assert rows_of(there.state / "state.db") == rows
    assert here.start(next_numbers) == there.start(next_numbers) == (6, 2)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_backup_is_of_one_moment(here, url, is_shared):
    """A file is added, and then a rule that counts it, over and over."""
    if is_shared:
        here.use(url)("move")
    stop, seen = threading.Event(), set()

    async def churn(database):
        for count in range(1, 10**6):
            await database.add_files(9, [record(count)])
            await database.store_rules([RULES[0]._replace(file_id=count)])
            if stop.is_set():
                return

    (writer := threading.Thread(target=here.start, args=(churn,))).start()
    try:
        while len(seen) < 10 and writer.is_alive():
            made = here("backup", here.folder / "copy", "--force")
            if made["rules"] == 1:
                ((_, counted, *_),) = rows_of(here.folder / "copy")["rules"]
                assert made["files"] - 4 - counted in (0, 1)
                seen.add(counted)
    finally:
        stop.set()
        writer.join()
    assert len(seen) == 10


def test_a_backup_destroys_nothing(here, scratch):
    (here.folder / "old").write_text("old")
    (here.folder / "link").symlink_to("old")
    (here.folder / "used-wal").touch()
    before = {path: path.read_bytes() for path in here.folder.rglob("*") if path.is_file()}
    for words, cause in [
        (["old"], "exists; .* --force"),
        (["link", "--force"], "no plain file"),
        (["state", "--force"], "no plain file"),
        (["state/state.db", "--force"], "gateway's own files"),
        (["state/../state/spare.db", "--force"], "gateway's own files"),
        (["used"], "would mix"),
        (["no/folder"], "cannot write .*No such file"),
    ]:
        with pytest.raises(SetupError, match=cause):
            here("backup", here.folder / words[0], *words[1:])
    with pytest.raises(SetupError, match=r"cannot find .*state\.db"):
        Machine(scratch())("backup", here.folder / "old", "--force")
    assert {p: p.read_bytes() for p in here.folder.rglob("*") if p.is_file()} == before


def test_a_move_that_fails_leaves_the_database_empty(here, postgres, url):
    with pytest.raises(SetupError, match="has no `database`"):
        here("move")
    empty, bad = postgres.dump(url), here.folder / "bad"
    for damage, cause in [
        ("UPDATE files SET places = '[' WHERE number = 4", "damaged: file 4"),
        ("PRAGMA user_version = 999", "has format 999"),
        ("PRAGMA user_version = 0", "holds no state"),
    ]:
        with closing(sqlite3.connect(shutil.copy(here.state / "state.db", bad))) as database:
            database.executescript(damage)
        with pytest.raises(SetupError, match=cause):
            here.use(url)("move", "--from", bad)
    with pytest.raises(SetupError, match="not a database"):
        here("move", "--from", here.config)
    with pytest.raises(SetupError, match="holds no state"):
        here("backup", here.folder / "copy")
    assert postgres.dump(url) == empty


def test_a_move_refuses_what_is_in_use_or_has_a_state(here, scratch, postgres, url):
    there, source = Machine(scratch(), url), here.state / "state.db"

    def move(_):
        return asyncio.to_thread(there, "move", "--from", source)

    with pytest.raises(SetupError, match=f"a gateway is using {here.state}"):
        here.start(move)
    with pytest.raises(SetupError, match="a gateway or policy service is using postgresql://"):
        Machine(scratch(), url).start(move)
    others = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'abegate' AND datname"
    site.eventually(lambda: postgres.sql(f"{others} = current_database()", url), "0")
    before = postgres.dump(url)
    with pytest.raises(SetupError, match="has another key"):
        there("move", "--from", source)
    assert postgres.dump(url) == before
    here.use(postgres.new_database())("move")
    with pytest.raises(SetupError, match="has files already"):
        here("move")


def test_no_start_leaves_the_state_behind(here, postgres, url):
    empty = postgres.dump(url)
    for user in ("gateway", "policy service"):
        with pytest.raises(SetupError, match=r"have not been moved .*`abegate state move`"):
            here.use(url).start(user=user)
    assert postgres.dump(url) == empty
    here("move")
    here("backup", here.folder / "copy")
    assert sorted(here.start()) == RULES
    with pytest.raises(SetupError, match=r"the state is on postgresql://.*state backup"):
        here.use(None).start()
    with pytest.raises(SetupError, match=r"does not hold the handles .*state move --from"):
        here.use(postgres.new_database()).start()
    here("move", "--from", here.folder / "copy")
    assert sorted(here.start()) == RULES


def test_a_policy_service_that_ran_alone_brings_its_rules(here, scratch, url):
    (policy := Machine(scratch())).start(lambda db: db.store_rules(RULES), "policy service")
    here.start(lambda database: database.store_rules([]))
    here.use(url)("move")
    with pytest.raises(SetupError, match="have not been moved"):
        policy.use(url).start(user="policy service")
    assert policy("move")["rules"] == 2
    assert sorted(policy.start(user="policy service")) == sorted(here.start()) == RULES
    with pytest.raises(SetupError, match="has rules already"):
        policy("move")
