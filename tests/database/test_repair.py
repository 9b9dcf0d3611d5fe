"""Whatever becomes of the file, the key and the rules stay, and no handle means another file."""

import random
import sqlite3
from contextlib import closing

import pytest

from gateway.common.errors import SetupError
from gateway.database.records import FileRecord, Kind, ParentAndName, RuleRecord
from gateway.database.sqlite import open_sqlite

RULE = RuleRecord("/a/hr", 7, False, b"handle", '{"abe": "on"}')
COUNT, PAGE = 3000, 4096


def files(ids):
    return [
        FileRecord(0, i + 1, Kind.FILE, i, places=(ParentAndName(1, f"file {i}"),)) for i in ids
    ]


async def fill(database):
    secrets, stored = await database.secrets(), files(range(COUNT))
    await database.add_files(await database.export_number("/a"), stored)
    await database.store_rules([RULE])
    return secrets, stored


def spoil(path, page):
    with path.open("r+b") as file:
        file.seek(page * PAGE)
        file.write(random.Random(page).randbytes(PAGE))


def change(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def a_leaf_of_files(path):
    return path.read_bytes().index(b'"file 1500"') // PAGE


DAMAGES = {
    **{f"page {n}": (lambda path, n=n: spoil(path, n), 1) for n in range(10)},
    "a page of files": (lambda path: spoil(path, a_leaf_of_files(path)), COUNT - 200),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[: 20 * PAGE + 5]), 1),
    "emptied": (lambda path: path.write_bytes(b""), 1),
    "removed": (lambda path: path.unlink(), 1),
    "a rule": (lambda path: change(path, "UPDATE rules SET settings = '{a'"), COUNT),
    "a row": (lambda path: change(path, "UPDATE files SET kind = 9 WHERE file_id = 5"), COUNT - 1),
}


@pytest.mark.parametrize("kind", DAMAGES)
async def test_damage_is_repaired(tmp_path, caplog, kind):
    damage, at_least = DAMAGES[kind]
    async with open_sqlite(tmp_path) as database:
        secrets, stored = await fill(database)
    damage(tmp_path / "state.db")
    async with open_sqlite(tmp_path) as database:
        assert (await database.secrets(), await database.rules()) == (secrets, [RULE])
        found = await database.files_by_id(await database.export_number("/a"), range(COUNT))
    kept = {(one.number, one.nonce, one.file_id) for one in found}
    assert (1, 1, 0) in kept
    assert kept <= {(one.number, one.nonce, one.file_id) for one in stored}
    assert len(kept) >= at_least
    assert caplog.text.count("has been rebuilt") == 1
    assert {path.stat().st_mode & 0o077 for path in tmp_path.glob("s*.db")} == {0}


async def test_both_users_go_on_after_either_has_repaired_it(tmp_path):
    path, later = tmp_path / "state.db", RULE._replace(path="/a/later")
    async with open_sqlite(tmp_path) as gateway, open_sqlite(tmp_path, "policy service") as policy:
        _, stored = await fill(gateway)
        change(path, f"UPDATE files SET places = '[' WHERE number > {COUNT - 10}")
        assert await gateway.file(1, COUNT) is None
        await gateway.add_files(1, new := files([COUNT]))
        assert new[0].number > stored[-1].number
        await policy.store_rules([RULE, later])
    for _ in ("from the file", "from the spare"):
        async with open_sqlite(tmp_path) as database:
            assert await database.rules() == [RULE, later]
        path.unlink()


async def test_files_that_are_in_use_keep_their_rows(tmp_path):
    async with open_sqlite(tmp_path) as database:
        _, stored = await fill(database)
        for path in tmp_path.glob("state.db*"):
            path.unlink()
        with database.following_files(1, lambda: stored[5:7], None):
            await database.clients()
        assert [one.number for one in await database.files_by_id(1, range(1, 9))] == [6, 7]


@pytest.mark.parametrize("spare", ["missing", "damaged"])
async def test_without_a_spare_it_is_refused_untouched(tmp_path, spare):
    async with open_sqlite(tmp_path) as database:
        await fill(database)
    spoil(tmp_path / "state.db", 2)
    (tmp_path / "spare.db").unlink() if spare == "missing" else spoil(tmp_path / "spare.db", 1)
    before = (tmp_path / "state.db").read_bytes()
    with pytest.raises(SetupError, match=r"cannot open .*state.db: .*restore it from a backup"):
        await open_sqlite(tmp_path).__aenter__()
    assert (tmp_path / "state.db").read_bytes() == before
