"""What an earlier release stored, and the handles that its clients hold, work with this one."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from gateway.database.migrations import STEPS
from gateway.database.postgres.migrations import STEPS as POSTGRES_STEPS
from gateway.nfs.wire.numbers import Attr
from tests.database import sample
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.console import run

pytestmark = pytest.mark.slow

FORMATS = range(1, len(STEPS) + 1)


@pytest.fixture(scope="module")
def share(scratch):
    with site.new_samba(scratch()).running() as samba, closing(Admin(samba)) as admin:
        yield [site.export(samba, "abe")], sample.lay_out(admin)


def facts_of(name):
    return json.loads((sample.SAMPLES / name / "facts.json").read_text())


def new_inodes(facts, inodes, tables):
    """The one thing that cannot be laid out again. Negated first, as the ids must stay unique."""
    return "".join(
        f"UPDATE {table} SET file_id = -file_id;"
        + "".join(
            f"UPDATE {table} SET file_id = {inodes[path]} WHERE file_id = {-old};"
            for path, old in facts["inodes"].items()
        )
        for table in tables
    )


def put_in_place(number, folder, inodes):
    facts, stored = facts_of(f"format-{number}"), sample.SAMPLES / f"format-{number}/state.db"
    (folder / "state").mkdir()
    with closing(sqlite3.connect(shutil.copy(stored, folder / "state"))) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (number,)
        database.executescript(new_inodes(facts, inodes, ("files", "rules")[:number]))
    return facts


def check_handles(gateway, facts, has_rule):
    alice = gateway.client("alice")
    handles = {path: bytes.fromhex(handle) for path, (handle, _) in facts["handles"].items()}
    for path, (_, inode) in reversed(facts["handles"].items()):
        assert (alice.get(handles[path], Attr.FILEID), alice.handle(path)) == (inode, handles[path])
    assert {path: alice.contents(handles[path]) for path in sample.FILES} == sample.FILES
    assert alice.get(handles["/abe/team/plan"], Attr.UNCACHEABLE_FILE_DATA)
    assert alice.get(handles["/abe/team/é 1/tool"], Attr.MODE) == 0o700
    assert alice.get(sample.SHARED, Attr.MODE) == facts.get("shared mode", 0o777)
    assert alice.listing(handles["/abe/team"]) == [".hidden"] * (not has_rule) + ["plan", "é 1/"]
    assert gateway.client("bob").contents(handles["/abe/team/plan"]) is None


@pytest.mark.parametrize("number", FORMATS)
def test_a_sample_opens_and_its_handles_work(share, scratch, number):
    (exports, inodes), folder = share, scratch()
    facts = put_in_place(number, folder, inodes)
    with closing(site.Gateway(folder, exports)) as gateway:
        check_handles(gateway, facts, has_rule=number > 1)
    with closing(sqlite3.connect(folder / "state/state.db")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (len(STEPS),)


@pytest.mark.parametrize("number", FORMATS)
def test_a_sample_moves_to_postgres(share, scratch, postgres, number):
    (exports, inodes), folder, url = share, scratch(), postgres.new_database()
    facts = put_in_place(number, folder, inodes)
    run("state", "backup", folder / "copy", "--config", site.write_config(folder, exports))
    with closing(sqlite3.connect(folder / "copy")) as copy:
        assert copy.execute("PRAGMA user_version").fetchone() == (len(STEPS),)
    run("state", "move", "--config", site.write_config(folder, exports, database=url))
    with closing(site.Gateway(folder, exports, database=url)) as gateway:
        check_handles(gateway, facts, has_rule=number > 1)


@pytest.mark.parametrize("number", range(1, len(POSTGRES_STEPS) + 1))
def test_a_postgres_sample_opens_and_its_handles_work(share, scratch, postgres, number):
    (exports, inodes), url, facts = share, postgres.new_database(), facts_of(f"postgres-{number}")
    postgres.restore((sample.SAMPLES / f"postgres-{number}/dump.sql").read_text(), url)
    assert postgres.sql("SELECT version FROM format", url) == str(number)
    postgres.sql(new_inodes(facts, inodes, ("files", "rules")), url)
    with closing(site.Gateway(scratch(), exports, database=url)) as gateway:
        check_handles(gateway, facts, has_rule=True)
        gateway.client("alice").set("/abe/team/plan", {Attr.MODE: 0o640})
    assert postgres.sql("SELECT version FROM format", url) == str(len(POSTGRES_STEPS))
    assert '[true, 0, null, "", 416, ' in postgres.sql("SELECT marks FROM files", url)


@pytest.mark.parametrize("number", range(1, len(POSTGRES_STEPS) + 1))
def test_a_postgres_sample_is_backed_up_as_it_is(share, scratch, postgres, number):
    (exports, inodes), url, facts = share, postgres.new_database(), facts_of(f"postgres-{number}")
    postgres.restore((sample.SAMPLES / f"postgres-{number}/dump.sql").read_text(), url)
    postgres.sql(new_inodes(facts, inodes, ("files", "rules")), url)
    ((folder := scratch()) / "state").mkdir()
    config = site.write_config(scratch(), exports, database=url)
    run("state", "backup", folder / "state/state.db", "--config", config)
    assert postgres.sql("SELECT version FROM format", url) == str(number)
    with closing(site.Gateway(folder, exports)) as gateway:
        check_handles(gateway, facts, has_rule=True)


def test_a_damaged_sample_of_the_last_release_is_repaired(share, scratch):
    (exports, inodes), folder = share, scratch()
    facts = put_in_place(2, folder, inodes)
    shutil.copy(folder / "state/state.db", folder / "state/spare.db")
    with closing(sqlite3.connect(folder / "state/spare.db")) as spare, spare:
        spare.execute("DELETE FROM files WHERE file_id <> 0")
    with closing(sqlite3.connect(folder / "state/state.db")) as database, database:
        database.execute("UPDATE rules SET settings = '{a'")
    with closing(site.Gateway(folder, exports)) as gateway:
        check_handles(gateway, facts, has_rule=True)
        assert "has been rebuilt" in gateway.log
