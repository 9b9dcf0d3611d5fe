"""A client that is told to try again must find the name free."""

import sqlite3
from contextlib import closing

import pytest

from gateway.nfs.wire.numbers import Status
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import status_of


@pytest.mark.parametrize("table", ["files", "clients"])
def test_a_create_that_the_database_fails_leaves_nothing(
    samba, admin, new_folder, start_gateway, table
):
    folder = new_folder("abe", "staff:m", flags=INHERITABLE)
    gateway = start_gateway(site.export(samba, "abe"))
    alice = gateway.client("alice")
    assert alice.listing(folder) == []
    with closing(sqlite3.connect(gateway.folder / "state/state.db")) as database:
        database.execute(
            f"CREATE TRIGGER full BEFORE INSERT ON {table} BEGIN SELECT RAISE(FAIL, 'full'); END"
        )
        assert status_of(alice.create, f"{folder}/new") is Status.DELAY
        assert not list(admin.on_disk(folder).iterdir())
        assert not database.execute("SELECT * FROM clients").fetchall()
        database.execute("DROP TRIGGER full")
    assert status_of(alice.create, f"{folder}/new") is Status.OK
