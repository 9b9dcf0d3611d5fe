"""The state of a single gateway, in one SQLite file that a thread of its own works on."""

import asyncio
import contextlib
import fcntl
import functools
import json
import os
import secrets
import sqlite3
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from json.encoder import encode_basestring_ascii as _quoted
from pathlib import Path
from typing import Any, TypeVar

from gateway.common.errors import SetupError, UnavailableError
from gateway.database.migrations import migrate
from gateway.database.records import FileRecord, Kind, Marks, Place, RuleRecord, Secrets

T = TypeVar("T")

_KINDS = {kind.value: kind for kind in Kind}
_LOCKS = {"gateway": "lock", "policy service": "policy.lock"}
_SELECT_FILES = """
    SELECT number, nonce, kind, file_id, created, modified, size, places, removed_from, marks
    FROM files WHERE export = ? AND """
_INSERT_FILE = """
    INSERT OR REPLACE INTO files
        (number, export, nonce, kind, file_id, created, modified, size, places, removed_from, marks)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"""
_UPDATE_FILE = """
    UPDATE files SET created = ?, modified = ?, size = ?, places = ?, removed_from = ?,
        marks = ?, updated_at = strftime('%s')
    WHERE number = ?"""
_FORGET_REMOVED = """
    DELETE FROM files WHERE removed_from IS NOT NULL AND updated_at <= strftime('%s') - ?"""


class SqliteDatabase:
    def __init__(self, connection: sqlite3.Connection, thread: ThreadPoolExecutor) -> None:
        self._db = connection
        self._thread = thread
        self._flushes: bool | None = None

    async def secrets(self) -> Secrets:
        def read_or_make() -> Secrets:
            self._db.execute(
                "INSERT INTO secrets SELECT ?, ? WHERE NOT EXISTS (SELECT * FROM secrets)",
                (secrets.token_bytes(32), secrets.token_bytes(16)),
            )
            return Secrets(
                *self._db.execute("SELECT handle_key, server_id FROM secrets").fetchone()
            )

        return await self._transact(read_or_make, flush=True)

    async def export_number(self, key: str) -> int:
        def read_or_make() -> int:
            row = self._db.execute("SELECT number FROM exports WHERE key = ?", (key,)).fetchone()
            return int(row[0]) if row else self._insert("INSERT INTO exports (key) VALUES (?)", key)

        return await self._transact(read_or_make, flush=True)

    async def file(self, export: int, number: int) -> FileRecord | None:
        found = await self._transact(lambda: self._select("number = ?", export, number))
        return found[0] if found else None

    async def files_by_id(self, export: int, file_ids: Collection[int]) -> list[FileRecord]:
        wanted = json.dumps([_signed(file_id) for file_id in file_ids])
        condition = "file_id IN (SELECT value FROM json_each(?))"
        return await self._transact(lambda: self._select(condition, export, wanted))

    async def add_files(self, export: int, records: Sequence[FileRecord]) -> None:
        rows = [(export, r.nonce, r.kind, _signed(r.file_id), *_changeable(r)) for r in records]

        def insert() -> int:
            last = self._db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'files'")
            first = 1 + sum(number for (number,) in last)
            self._db.executemany(_INSERT_FILE, [(n, *row) for n, row in enumerate(rows, first)])
            return first

        for number, record in enumerate(records, await self._transact(insert)):
            record.number = number

    async def update_files(self, records: Sequence[FileRecord], flush: bool = False) -> None:
        rows = [(*_changeable(record), record.number) for record in records]
        await self._change(_UPDATE_FILE, rows, flush)

    async def forget_removed(self, older_than: int) -> None:
        await self._change(_FORGET_REMOVED, [(older_than,)])

    async def remove_file(self, record: FileRecord) -> None:
        await self._change("DELETE FROM files WHERE number = ?", [(record.number,)])

    async def clients(self) -> set[bytes]:
        return await self._transact(
            lambda: {k for (k,) in self._db.execute("SELECT * FROM clients")}
        )

    async def add_client(self, client: bytes) -> None:
        await self._change("INSERT OR IGNORE INTO clients VALUES (?)", [(client,)])

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None:
        await self._change("DELETE FROM clients WHERE key = ?", [(key,) for key in clients], flush)

    async def rules(self) -> list[RuleRecord]:
        rows = await self._transact(lambda: self._db.execute("SELECT * FROM rules").fetchall())
        return [RuleRecord(path, id_ % 2**64, bool(gone), *rest) for path, id_, gone, *rest in rows]

    async def store_rules(self, rules: Sequence[RuleRecord]) -> None:
        rows = [record._replace(file_id=_signed(record.file_id)) for record in rules]

        def change() -> None:
            self._db.execute("DELETE FROM rules")
            self._db.executemany("INSERT INTO rules VALUES (?, ?, ?, ?, ?)", rows)

        await self._transact(change, flush=True)

    async def _change(self, statement: str, rows: Sequence[Any], flush: bool = False) -> None:
        await self._transact(lambda: self._db.executemany(statement, rows).close(), flush)

    def _insert(self, statement: str, *values: object) -> int:
        number = self._db.execute(statement, values).lastrowid
        assert number
        return number

    def _select(self, condition: str, *values: object) -> list[FileRecord]:
        return [_record(*row) for row in self._db.execute(_SELECT_FILES + condition, values)]

    async def _transact(self, work: Callable[[], T], flush: bool = False) -> T:
        def run() -> T:
            if flush != self._flushes:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
                self._flushes = flush
            with self._db:
                return work()

        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, run)
        except sqlite3.Error as error:
            raise UnavailableError(f"the state database failed: {error}") from error


@contextlib.asynccontextmanager
async def open_sqlite(state_dir: Path, user: str = "gateway") -> AsyncIterator[SqliteDatabase]:
    """One gateway and one policy service may share the file. Each keeps to its own tables."""
    with (
        _exclusive_use(state_dir, user),
        contextlib.closing(_connect(state_dir / "state.db")) as connection,
        ThreadPoolExecutor(max_workers=1, thread_name_prefix="sqlite") as thread,
    ):
        yield SqliteDatabase(connection, thread)


@contextlib.contextmanager
def _exclusive_use(state_dir: Path, user: str) -> Iterator[None]:
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        # It will hold the key that signs filehandles, so it is private from its first byte.
        # Only if it is new: closing any descriptor would drop this process's SQLite locks.
        with contextlib.suppress(FileExistsError):
            (state_dir / "state.db").touch(0o600, exist_ok=False)
        lock = (state_dir / _LOCKS[user]).open("w")
    except OSError as error:
        raise SetupError(
            f"cannot use {state_dir} for state: {error.strerror}",
            "set state_dir to a folder that this user may write to",
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(
                f"another {user} is using {state_dir}", "stop it, or set another state_dir"
            ) from None
        yield


def _connect(path: Path) -> sqlite3.Connection:
    with contextlib.ExitStack() as on_failure:
        try:
            connection = sqlite3.connect(path, check_same_thread=False)
            on_failure.callback(connection.close)
            with _alone_in(path.parent):  # Its two users may start at the same moment.
                migrate(connection, str(path))
                connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.Error as error:
            raise SetupError(
                f"cannot open {path}: {error}",
                "restore it from a backup, or move it aside and remount every client",
            ) from None
        on_failure.pop_all()
    return connection


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _signed(value: int) -> int:
    return value - 2**64 if value >= 2**63 else value


def _changeable(record: FileRecord) -> tuple[object, ...]:
    # The same as json.dumps would give, which takes several times as long.
    places = ", ".join([f"[{parent}, {_quoted(name)}]" for parent, name in record.places])
    removed_from = json.dumps(record.removed_from) if record.removed_from else None
    times = record.created // 100, record.modified // 100
    return *times, record.size, f"[{places}]", removed_from, _marks_text(record.marks)


def _record(*row: Any) -> FileRecord:
    number, nonce, kind, file_id, created, modified, size, places, removed_from, marks = row
    return FileRecord(
        number,
        nonce,
        _KINDS[kind],
        file_id % 2**64,
        created * 100,
        modified * 100,
        size,
        tuple([Place(*place) for place in json.loads(places)]),
        Place(*json.loads(removed_from)) if removed_from else None,
        _marks_from(marks),
    )


@functools.lru_cache(maxsize=64)
def _marks_text(marks: Marks) -> str:
    return json.dumps(marks)


@functools.lru_cache(maxsize=64)
def _marks_from(text: str) -> Marks:
    return Marks(*json.loads(text))
