"""Coming back from a damaged SQLite file.

What cannot be had again, the key of the filehandles and the rules, is also kept in a small spare
file. A new database is made of that, and of whatever else can still be read. Callers hold the
directory's lock.
"""

import contextlib
import logging
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gateway.database import rows
from gateway.database.migrations import migrate

log = logging.getLogger(__name__)

# Of the files, only the exports' roots: a mount hangs by that handle.
_ROOTS = "export IN (SELECT number FROM exports) AND file_id = 0"
_ESSENTIALS = {"secrets": "1", "exports": "1", "rules": "1", "files": _ROOTS}
_DRAFT = "draft.db"
_FIRST_LEAP, _LAST_LEAP = 8, 2**32


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", None)
    if code is None:  # The module's own complaint, as about text that is not UTF-8.
        return isinstance(error, sqlite3.OperationalError)
    return code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def spare_of(path: Path) -> Path:
    return path.with_name("spare.db")


def write_spare(database: sqlite3.Connection, path: Path) -> None:
    with contextlib.closing(sqlite3.connect(":memory:")) as spare:
        migrate(spare, "the spare")
        for table, condition in _ESSENTIALS.items():
            for row in database.execute(f"SELECT * FROM {table} WHERE {condition}"):
                _insert(spare, table, row)
        spare.commit()
        data = spare.serialize()
    with contextlib.suppress(FileNotFoundError):
        if spare_of(path).read_bytes() == data:
            return
    try:
        put_in_place(_written(path, data), spare_of(path))
    except OSError as error:
        # Rules that are out of date must never come back.
        spare_of(path).unlink(missing_ok=True)
        path.with_name(_DRAFT).unlink(missing_ok=True)
        log.warning("cannot write %s, so damage cannot be repaired: %s", spare_of(path), error)


def rebuild(path: Path) -> None:
    """Make a new database from the spare and the readable rows, and set the old one aside.

    If it raises sqlite3.Error or OSError, the database is as it was.
    """
    fresh = _written(path, spare_of(path).read_bytes())
    aside = path.with_name("damaged.db")
    with contextlib.closing(sqlite3.connect(fresh)) as new:
        require_sound(new)
        migrate(new, str(spare_of(path)))
        with new, contextlib.closing(open_to_read(path, or_empty=True)) as old:
            for row in _readable_files(old):
                _insert(new, "files", row)
        (count,) = new.execute("SELECT count(*) FROM files").fetchone()
    for suffix in ("-wal", ""):
        Path(f"{aside}{suffix}").unlink(missing_ok=True)
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    Path(f"{path}-shm").unlink(missing_ok=True)
    put_in_place(fresh, path)
    log.error(
        "%s was damaged or lost, and has been rebuilt with all its rules and %d files' handles; "
        "what was there is now %s", path, count, aside,
    )  # fmt: skip


def require_sound(database: sqlite3.Connection) -> None:
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise damage(verdict.splitlines()[-1])


def damage(cause: object) -> sqlite3.DatabaseError:
    error = sqlite3.DatabaseError(f"it is damaged: {cause}")
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def open_to_read(path: Path, or_empty: bool = False) -> sqlite3.Connection:
    """Open a database read-only, so that closing it does not fold the log into the file."""
    if or_empty and not path.exists():
        return sqlite3.connect(":memory:")
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)


def _readable_files(old: sqlite3.Connection) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of files that can be read, skipping further and further past bad pages."""
    last = 0
    leap = _FIRST_LEAP
    query = "SELECT * FROM files WHERE number > ? ORDER BY number"
    while leap <= _LAST_LEAP:
        try:
            for row in old.execute(query, (last,)):
                if row[0] > last:
                    last = row[0]
                    leap = _FIRST_LEAP
                    with contextlib.suppress(*rows.DAMAGE):
                        yield rows.checked_file(row)
            return
        except (sqlite3.Error, UnicodeError):
            last = last + leap
            leap = leap * 2


def _insert(database: sqlite3.Connection, table: str, row: tuple[Any, ...]) -> None:
    database.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _written(path: Path, data: bytes) -> Path:
    """A private file beside the database, to take another's place."""
    draft = path.with_name(_DRAFT)
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    return draft


def put_in_place(draft: Path, path: Path) -> None:
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
