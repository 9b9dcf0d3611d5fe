import shutil
import sqlite3
from contextlib import closing

import pytest

from gateway.common.errors import SetupError
from gateway.database.sqlite import open_sqlite


async def test_the_file_is_private(tmp_path):
    async with open_sqlite(tmp_path):
        assert (tmp_path / "state.db").stat().st_mode & 0o777 == 0o600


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
