"""What an earlier release stored, and the handles that its clients hold, work with this one."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from gateway.database.migrations import STEPS
from gateway.nfs.wire.numbers import Attr
from tests.database import sample
from tests.lab import site
from tests.lab.admin import Admin


@pytest.mark.parametrize("number", range(1, len(STEPS) + 1))
def test_a_sample_opens_and_its_handles_work(start_samba, scratch, number):
    stored, folder, samba = sample.SAMPLES / f"format-{number}", scratch(), start_samba()
    facts = json.loads((stored / "facts.json").read_text())
    with closing(Admin(samba)) as admin:
        inodes = sample.lay_out(admin)
    (folder / "state").mkdir()
    with closing(sqlite3.connect(shutil.copy(stored / "state.db", folder / "state"))) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (number,)
        # The one thing that cannot be laid out again. Negated first, as the ids must stay unique.
        for table in ("files", "rules")[:number]:
            database.execute(f"UPDATE {table} SET file_id = -file_id")
            pairs = [(inodes[path], -old) for path, old in facts["inodes"].items()]
            database.executemany(f"UPDATE {table} SET file_id = ? WHERE file_id = ?", pairs)
        database.commit()

    with closing(site.Gateway(folder, [site.export(samba, "abe")])) as gateway:
        alice = gateway.client("alice")
        handles = {path: bytes.fromhex(handle) for path, (handle, _) in facts["handles"].items()}
        for path, (_, inode) in reversed(facts["handles"].items()):
            assert (alice.get(handles[path], Attr.FILEID), alice.handle(path)) == (
                inode,
                handles[path],
            )
        assert {path: alice.contents(handles[path]) for path in sample.FILES} == sample.FILES
        assert alice.get(handles["/abe/team/plan"], Attr.UNCACHEABLE_FILE_DATA)
        assert alice.get(handles["/abe/team/é 1/tool"], Attr.MODE) == 0o700
        assert alice.listing(handles["/abe/team"]) == [".hidden"] * (number == 1) + ["plan", "é 1/"]
        assert gateway.client("bob").contents(handles["/abe/team/plan"]) is None
    with closing(sqlite3.connect(folder / "state/state.db")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (len(STEPS),)
