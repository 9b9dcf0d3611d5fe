"""The state of a single gateway, in one SQLite file that a thread of its own works on."""

import asyncio
import contextlib
import json
import secrets
from collections.abc import (
    AsyncIterator,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from sqlite3 import Connection
from typing import Any, TypeVar

from gateway.common.errors import UnavailableError
from gateway.database.file import StateFile
from gateway.database.records import (
    ChangeCallback,
    FileRecord,
    NfsMetadata,
    ParentAndName,
    RuleRecord,
    Secrets,
    Version,
)
from gateway.database.rows import (
    FILE_COLUMNS,
    HAS_EXECUTE_BITS,
    changeable,
    execute_bits_from,
    places_text,
    record_from,
    rule_from,
    signed,
)
from gateway.database.state_dir import exclusive_use

T = TypeVar("T")

_SELECT_FILES = f"SELECT {FILE_COLUMNS} FROM files WHERE export = ? AND "
_EXECUTE_BITS = f"""
    SELECT places, marks FROM files INDEXED BY files_with_execute_bits
    WHERE export = ? AND places IN (SELECT value FROM json_each(?)) AND {HAS_EXECUTE_BITS}
    ORDER BY number"""
_INSERT_FILE = """
    INSERT OR REPLACE INTO files (
        number, export, nonce, kind, file_id, created, modified, size, places, removed_from, marks,
        change, ctime, digest, was_listed)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"""
_UPDATE_FILE = """
    UPDATE files SET created = ?, modified = ?, size = ?, places = ?, removed_from = ?,
        marks = ?, updated_at = strftime('%s')
    WHERE number = ?"""
_STORE_VERSION = """
    UPDATE files SET change = ?, ctime = ?, digest = ?, was_listed = ? WHERE number = ?"""
_FORGET_REMOVED = """
    DELETE FROM files WHERE removed_from IS NOT NULL AND updated_at <= strftime('%s') - ?"""


class SqliteDatabase:
    """The `Database` and the `ClientRecords` of a gateway that stands alone."""

    is_shared = False
    outage = ""

    def __init__(self, file: StateFile, thread: ThreadPoolExecutor) -> None:
        self._file = file
        self._thread = thread
        # Of the files that this process knows. A repair may lose their rows, but not their numbers.
        self._highest = 0
        self._known: list[tuple[int, Callable[[], Iterable[FileRecord]]]] = []
        self._openings = file.openings

    async def secrets(self) -> Secrets:
        def read_or_make(db: Connection) -> Secrets:
            query = "SELECT handle_key, server_id FROM secrets"
            if not (row := db.execute(query).fetchone()):
                row = secrets.token_bytes(32), secrets.token_bytes(16)
                db.execute("INSERT INTO secrets VALUES (?, ?)", row)
            return Secrets(*row)

        return await self._transact(read_or_make, is_essential=True)

    async def export_number(self, key: str) -> int:
        def read_or_make(db: Connection) -> int:
            row = db.execute("SELECT number FROM exports WHERE key = ?", (key,)).fetchone()
            insert = "INSERT INTO exports (key) VALUES (?) RETURNING number"
            return int((row or db.execute(insert, (key,)).fetchall()[0])[0])

        return await self._transact(read_or_make, is_essential=True)

    async def export_key(self, number: int) -> str | None:
        query = "SELECT key FROM exports WHERE number = ?"
        row = await self._transact(lambda db: db.execute(query, (number,)).fetchone())
        return str(row[0]) if row else None

    @contextlib.contextmanager
    def following_files(
        self, export: int, known: Callable[[], Iterable[FileRecord]], follower: ChangeCallback
    ) -> Iterator[None]:
        self._known.append((export, known))
        try:
            yield
        finally:
            self._known.remove((export, known))

    async def file(self, export: int, number: int) -> FileRecord | None:
        found = await self._select("number = ?", export, number)
        return found[0] if found else None

    async def files_by_id(self, export: int, file_ids: Collection[int]) -> list[FileRecord]:
        wanted = json.dumps([signed(file_id) for file_id in file_ids])
        return await self._select("file_id IN (SELECT value FROM json_each(?))", export, wanted)

    async def execute_bits_at(
        self, export: int, places: Collection[ParentAndName]
    ) -> dict[ParentAndName, int]:
        values = export, json.dumps([places_text([place]) for place in places])
        return await self._transact(lambda db: execute_bits_from(db.execute(_EXECUTE_BITS, values)))

    async def add_files(
        self, export: int, records: Sequence[FileRecord], replaced: Collection[int] = ()
    ) -> None:
        rows = [_row(export, record) for record in records]

        def insert(db: Connection) -> int:
            last = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'files'")
            first: int = 1 + max([self._highest, *(number for (number,) in last)])
            db.executemany(_INSERT_FILE, [(n, *row) for n, row in enumerate(rows, first)])
            self._highest = first + len(rows) - 1
            return first

        has_root = not all(record.file_id for record in records)
        for number, record in enumerate(
            records, await self._transact(insert, is_essential=has_root)
        ):
            record.number = number

    async def update_files(self, records: Sequence[FileRecord], flush: bool = False) -> None:
        rows = [(*changeable(record), record.number) for record in records]
        await self._change(_UPDATE_FILE, rows, flush)

    async def store_nfs_metadata(
        self, record: FileRecord, nfs_metadata: NfsMetadata, flush: bool
    ) -> None:
        await self.update_files([replace(record, nfs_metadata=nfs_metadata)], flush)

    async def store_versions(self, versions: Mapping[FileRecord, Version]) -> None:
        rows = [(*version, record.number) for record, version in versions.items()]
        await self._change(_STORE_VERSION, rows)

    async def note_removal(self, record: FileRecord, place: ParentAndName) -> None:
        await self.update_files([record])

    async def forget_removed(self, older_than: int) -> None:
        await self._change(_FORGET_REMOVED, [(older_than,)])

    async def remove_file(self, record: FileRecord) -> None:
        await self._change("DELETE FROM files WHERE number = ?", [(record.number,)])

    async def clients(self) -> set[bytes]:
        return await self._transact(lambda db: {k for (k,) in db.execute("SELECT * FROM clients")})

    async def add_client(self, client: bytes, flush: bool = False) -> None:
        await self._change("INSERT OR IGNORE INTO clients VALUES (?)", [(client,)], flush)

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None:
        await self._change("DELETE FROM clients WHERE key = ?", [(key,) for key in clients], flush)

    def following_rules(self, follower: ChangeCallback) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    async def rules(self) -> list[RuleRecord]:
        rows = await self._transact(lambda db: db.execute("SELECT * FROM rules").fetchall())
        return [rule_from(*row) for row in rows]

    async def store_rules(
        self, rules: Sequence[RuleRecord], instead_of: Collection[RuleRecord] | None = None
    ) -> bool:
        rows = [record._replace(file_id=signed(record.file_id)) for record in rules]

        def change(db: Connection) -> None:
            db.execute("DELETE FROM rules")
            db.executemany("INSERT INTO rules VALUES (?, ?, ?, ?, ?)", rows)

        await self._transact(change, is_essential=True)
        return True

    async def _change(self, statement: str, rows: Sequence[Any], flush: bool = False) -> None:
        await self._transact(lambda db: db.executemany(statement, rows).close(), flush)

    async def _select(self, condition: str, *values: object) -> list[FileRecord]:
        def select(db: Connection) -> list[FileRecord]:
            found = [record_from(*row) for row in db.execute(_SELECT_FILES + condition, values)]
            self._highest = max([self._highest, *(record.number for record in found)])
            return found

        return await self._transact(select)

    async def _transact(
        self, work: Callable[[Connection], T], flush: bool = False, is_essential: bool = False
    ) -> T:
        result = await asyncio.get_running_loop().run_in_executor(
            self._thread, self._file.transact, work, flush or is_essential, is_essential
        )
        if self._openings != self._file.openings:
            await self._restore_known()
        return result

    async def _restore_known(self) -> None:
        """Store the records in memory again, since a rebuilt file may lack their rows."""
        before = self._openings
        self._openings = self._file.openings
        rows = [
            (record.number, *_row(export, record))
            for export, known in self._known
            for record in known()
        ]
        try:
            await self._change(_INSERT_FILE.replace("REPLACE", "IGNORE"), rows)
        except UnavailableError:  # The caller's own work is done, and the next will try again.
            self._openings = before


def _row(export: int, record: FileRecord) -> tuple[object, ...]:
    fixed = export, record.nonce, record.kind, signed(record.file_id)
    return *fixed, *changeable(record), *record.stored_version


@contextlib.asynccontextmanager
async def open_sqlite(state_dir: Path, user: str = "gateway") -> AsyncIterator[SqliteDatabase]:
    """Open state.db. A gateway and a policy service may share it, each with its own tables."""
    with (
        exclusive_use(state_dir, user),
        contextlib.closing(StateFile(state_dir / "state.db")) as file,
        ThreadPoolExecutor(max_workers=1, thread_name_prefix="sqlite") as thread,
    ):
        yield SqliteDatabase(file, thread)
