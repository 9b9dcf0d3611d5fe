"""The whole state as one SQLite file, to be read or written by a command. Blocking."""

import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from gateway.common.errors import SetupError
from gateway.database import repair
from gateway.database.migrations import format_of

# Those that both kinds of database have, in SQLite's order.
COLUMNS: Final = {
    "secrets": "handle_key, server_id",
    "exports": "number, key",
    "files": (
        "number, export, nonce, kind, file_id, created, modified, size, places, removed_from, "
        "updated_at, marks, change, ctime, digest, was_listed"
    ),
    "rules": "path, file_id, missing, handle, settings",
    "clients": "key",
}
# A number that has been given out is never used again, though its row is gone.
NUMBERED: Final = ("exports", "files")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield a snapshot of a state file, with every table of the current format.

    It is not changed.
    """
    if not os.path.isfile(path):  # noqa: PTH113
        raise SetupError(
            f"cannot find the file {path}", "check the path, and that this user may go there"
        )
    try:
        with contextlib.closing(repair.open_to_read(path)) as source:
            source.execute("BEGIN")
            version = format_of(source, str(path))
            if not (version and _has_table(source, "secrets")):
                raise SetupError(
                    f"{path} holds no state of abegate's", "name a state.db or a backup"
                )
            repair.require_sound(source)
            if not _has_table(source, "rules"):
                source.execute(f"CREATE TEMP TABLE rules ({COLUMNS['rules']})")
            yield source
    except sqlite3.Error as error:
        remedy = "see that this user may read it and write beside it, and that no disk is full"
        if repair.is_damage(error):
            remedy = "use a backup, or let a gateway without `database` repair its state.db"
        raise SetupError(f"cannot copy {path}: {error}", remedy) from None


@contextlib.contextmanager
def writing(path: Path, may_replace: bool) -> Iterator[sqlite3.Connection]:
    """Yield an empty database, which gets its name only when it is whole and on the disk."""
    try:
        _require_room(path, may_replace)
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".abegate-")  # Private.
        try:
            with contextlib.closing(sqlite3.connect(name)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                yield copy
                copy.commit()
                copy.execute("PRAGMA journal_mode = DELETE")  # One file, readable anywhere.
            os.fsync(descriptor)
            if not may_replace:
                path.touch(0o600, exist_ok=False)
            repair.put_in_place(Path(name), path)
        finally:
            os.close(descriptor)
            Path(name).unlink(missing_ok=True)
    except (OSError, sqlite3.Error) as error:
        raise SetupError(
            f"cannot write {path}: {getattr(error, 'strerror', error)}",
            "name a file in a folder that this user may write to, on a disk with room",
        ) from None


def counts(database: sqlite3.Connection) -> dict[str, int]:
    return {
        table: database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
        for table in COLUMNS
        if table != "secrets" and _has_table(database, table)
    }


def _has_table(database: sqlite3.Connection, name: str) -> bool:
    return bool(database.execute(f"PRAGMA table_info({name})").fetchall())


def _require_room(path: Path, may_replace: bool) -> None:
    if path.is_symlink() or (path.exists() and not path.is_file()):
        raise SetupError(f"{path} is no plain file", "name a new file")
    if path.exists() and not may_replace:
        raise SetupError(f"{path} exists", "name a new file, or replace it with --force")
    for suffix in ("-wal", "-journal"):
        if Path(f"{path}{suffix}").exists():
            raise SetupError(f"SQLite would mix {path}{suffix} into the copy", "name another file")
