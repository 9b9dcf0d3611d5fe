import shutil
import sqlite3
from contextlib import closing
from dataclasses import astuple

import pytest

from gateway.common.errors import SetupError
from gateway.database.records import FileRecord, Kind, Marks, Place
from gateway.database.sqlite import open_sqlite


def record(file_id, **more):
    return FileRecord(0, 5, Kind.FILE, file_id, -11_644_473_600 * 10**9, **more)


async def test_everything_outlasts_closing(tmp_path):
    stored = record(
        2**64 - 1, places=(Place(1, "'; DROP TABLE files; é\n"),), marks=Marks(True, 0o100)
    )
    async with open_sqlite(tmp_path) as database:
        secrets, export = await database.secrets(), await database.export_number("/a")
        await database.add_files(export, [stored])
    async with open_sqlite(tmp_path) as database:
        assert (await database.secrets(), await database.export_number("/a")) == (secrets, export)
        assert astuple(await database.file(export, stored.number)) == astuple(stored)
        assert await database.file(await database.export_number("/b"), stored.number) is None
    assert (tmp_path / "state.db").stat().st_mode & 0o777 == 0o600


async def test_a_number_is_never_used_again(tmp_path):
    old, new = record(7), record(7)
    async with open_sqlite(tmp_path) as database:
        await database.add_files(1, [old])
        await database.add_files(1, [new], [old.number])
        assert await database.file(1, old.number) is None
        assert [found.number for found in await database.files_by_id(1, [7])] == [old.number + 1]


async def test_only_files_long_removed_are_forgotten(tmp_path):
    kept, removed = record(1), record(2, removed_from=Place(1, "x"))
    async with open_sqlite(tmp_path) as database:
        await database.add_files(1, [kept, removed])
        await database.update_files([kept, removed])
        for age, left in ((3600, {1, 2}), (0, {1})):
            await database.forget_removed(age)
            assert {found.file_id for found in await database.files_by_id(1, [1, 2])} == left


@pytest.mark.parametrize("is_closed", [True, False])
async def test_a_newer_format_is_refused_untouched(tmp_path, is_closed):
    """Not closed, as after a crash, it has changes in its log that a writer would fold in."""
    async with open_sqlite(tmp_path / "newer"):
        pass
    with closing(sqlite3.connect(tmp_path / "newer/state.db")) as connection:
        connection.execute("PRAGMA user_version = 999")
        if is_closed:
            connection.close()
        folder = shutil.copytree(tmp_path / "newer", tmp_path / "copy")
    before = {path: path.read_bytes() for path in folder.glob("*.db*") if "-shm" not in path.name}
    with pytest.raises(SetupError, match="has format 999, and this release knows only up to"):
        await open_sqlite(folder).__aenter__()
    assert {path: path.read_bytes() for path in before} == before
