"""The handle key, the files and the rules, which every gateway reads and writes."""

import json
import secrets
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from gateway.database.postgres.listener import ChangeListener
from gateway.database.postgres.pool import Pool, transaction
from gateway.database.records import (
    NO_NFS_METADATA,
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

_SELECT_FILES = f"""
    SELECT extract(epoch FROM clock_timestamp() - updated_at)::float8, {FILE_COLUMNS}
    FROM files WHERE export = $1 AND """
_EXECUTE_BITS = f"""
    SELECT places, marks FROM files
    WHERE export = $1 AND places = ANY($2) AND {HAS_EXECUTE_BITS} ORDER BY number"""
# The count makes the deletion come first. The order keeps two gateways from a deadlock.
_ADD_FILES = """
    WITH replaced AS (DELETE FROM files WHERE number = ANY($2) RETURNING number)
    INSERT INTO files (
        export, file_id, nonce, kind, created, modified, size, places, removed_from, marks,
        change, ctime, digest, was_listed)
    SELECT $1, * FROM unnest(
        $3::bigint[], $4::bigint[], $5::integer[], $6::bigint[], $7::bigint[], $8::bigint[],
        $9::text[], $10::text[], $11::text[], $12::bigint[], $13::bigint[], $14::bigint[],
        $15::boolean[])
    WHERE (SELECT count(*) FROM replaced) >= 0
    ORDER BY 2
    ON CONFLICT (export, file_id) DO NOTHING
    RETURNING nonce, number"""
_UPDATE_FILES = """
    UPDATE files SET created = seen.created, modified = seen.modified, size = seen.size,
        places = seen.places, removed_from = seen.removed_from, updated_at = now()
    FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::text[], $6::text[])
        AS seen (number, created, modified, size, places, removed_from)
    WHERE files.number = seen.number"""
_STORE_VERSIONS = """
    UPDATE files SET
        change = CASE files.change WHEN replaced THEN new.change ELSE (random() * 2^62)::bigint END,
        ctime = greatest(files.ctime, new.ctime), digest = new.digest,
        was_listed = files.was_listed OR new.was_listed
    FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::boolean[])
        AS new (number, replaced, change, ctime, digest, was_listed)
    WHERE files.number = new.number"""
# Not if another gateway has seen it leave that place already.
_NOTE_REMOVAL = """
    UPDATE files SET removed_from = $2, updated_at = now()
    WHERE number = $1 AND strpos(places, $2) > 0"""
_FORGET_REMOVED = """
    DELETE FROM files WHERE removed_from IS NOT NULL AND number = ANY(ARRAY(
        SELECT number FROM files
        WHERE removed_from IS NOT NULL AND updated_at <= now() - make_interval(secs => $1)
        LIMIT 5000))
    RETURNING number"""
# Only the marks that change, as another gateway may just have changed others. A row may lack
# the later ones, and $3 has the defaults.
_MARK_FILE = """
    UPDATE files SET marks = (
        SELECT jsonb_agg(
            coalesce($2::jsonb -> place::text, marks::jsonb -> (place::int - 1), mark)
            ORDER BY place)::text
        FROM jsonb_array_elements($3::jsonb) WITH ORDINALITY AS defaults (mark, place))
    WHERE number = $1"""
_RULES = "SELECT path, file_id, missing, handle, settings FROM rules"


class PostgresDatabase:
    """The `Database` on PostgreSQL. Every change is flushed."""

    is_shared = True

    def __init__(self, pool: Pool, changes: ChangeListener) -> None:
        self._pool = pool
        self._listener = changes

    @property
    def outage(self) -> str:
        return self._listener.outage

    async def secrets(self) -> Secrets:
        await self._pool.fetch(
            "INSERT INTO secrets VALUES (true, $1, $2) ON CONFLICT DO NOTHING",
            secrets.token_bytes(32),
            secrets.token_bytes(16),
        )
        (row,) = await self._pool.fetch("SELECT handle_key, server_id FROM secrets")
        return Secrets(*row)

    async def export_number(self, key: str) -> int:
        while not (
            rows := await self._pool.fetch("SELECT number FROM exports WHERE key = $1", key)
        ):
            await self._pool.fetch(
                "INSERT INTO exports (key) VALUES ($1) ON CONFLICT DO NOTHING", key
            )
        return int(rows[0][0])

    async def export_key(self, number: int) -> str | None:
        rows = await self._pool.fetch("SELECT key FROM exports WHERE number = $1", number)
        return str(rows[0][0]) if rows else None

    def following_files(
        self, export: int, known: Callable[[], Iterable[FileRecord]], follower: ChangeCallback
    ) -> AbstractContextManager[None]:
        return self._listener.followed(f"files/{export}", follower)

    async def file(self, export: int, number: int) -> FileRecord | None:
        found = await self._select("number = $2", export, number)
        return found[0] if found else None

    async def files_by_id(self, export: int, file_ids: Collection[int]) -> list[FileRecord]:
        return await self._select("file_id = ANY($2)", export, list(map(signed, file_ids)))

    async def execute_bits_at(
        self, export: int, places: Collection[ParentAndName]
    ) -> dict[ParentAndName, int]:
        wanted = [places_text([place]) for place in places]
        rows = await self._pool.fetch(_EXECUTE_BITS, export, wanted)
        return execute_bits_from((row[0], row[1]) for row in rows)

    async def add_files(
        self, export: int, records: Sequence[FileRecord], replaced: Collection[int] = ()
    ) -> None:
        rows = [
            (signed(r.file_id), r.nonce, r.kind, *changeable(r), *r.stored_version) for r in records
        ]
        columns = zip(*rows, strict=True)
        numbers = dict(await self._pool.fetch(_ADD_FILES, export, list(replaced), *columns))
        for record in records:
            record.number = numbers.get(record.nonce, 0)

    async def update_files(self, records: Sequence[FileRecord]) -> None:
        rows = sorted((record.number, *changeable(record)[:-1]) for record in records)
        await self._pool.fetch(_UPDATE_FILES, *zip(*rows, strict=True))

    async def store_nfs_metadata(
        self, record: FileRecord, nfs_metadata: NfsMetadata, flush: bool
    ) -> None:
        pairs = enumerate(zip(record.nfs_metadata, nfs_metadata, strict=True), start=1)
        changed = {position: new for position, (old, new) in pairs if new != old}
        await self._pool.fetch(
            _MARK_FILE, record.number, json.dumps(changed), json.dumps(NO_NFS_METADATA)
        )

    async def store_versions(self, versions: Mapping[FileRecord, Version]) -> None:
        rows = sorted((r.number, r.stored_version.change, *new) for r, new in versions.items())
        await self._pool.fetch(_STORE_VERSIONS, *zip(*rows, strict=True))

    async def note_removal(self, record: FileRecord, place: ParentAndName) -> None:
        await self._pool.fetch(_NOTE_REMOVAL, record.number, json.dumps(place))

    async def forget_removed(self, older_than: int) -> None:
        while await self._pool.fetch(_FORGET_REMOVED, older_than):
            pass  # A few at a time, since no statement may take long.

    async def remove_file(self, record: FileRecord) -> None:
        await self._pool.fetch("DELETE FROM files WHERE number = $1", record.number)

    def following_rules(self, follower: ChangeCallback) -> AbstractContextManager[None]:
        return self._listener.followed("rules", follower)

    async def rules(self) -> list[RuleRecord]:
        return [rule_from(*row) for row in await self._pool.fetch(_RULES)]

    async def store_rules(
        self, rules: Sequence[RuleRecord], instead_of: Collection[RuleRecord] | None = None
    ) -> bool:
        rows = [record._replace(file_id=signed(record.file_id)) for record in rules]
        async with self._pool.connection() as connection, transaction(connection):
            await connection.execute("LOCK TABLE rules IN EXCLUSIVE MODE")
            stored = {rule_from(*row) for row in await connection.fetch(_RULES)}
            if instead_of is not None and stored != set(instead_of):
                return False
            await connection.execute("DELETE FROM rules")
            await connection.executemany("INSERT INTO rules VALUES ($1, $2, $3, $4, $5)", rows)
        return True

    async def _select(self, condition: str, *values: Any) -> list[FileRecord]:
        rows = await self._pool.fetch(_SELECT_FILES + condition, *values)
        found = []
        now = time.monotonic()
        for age, *row in rows:
            found.append(record := record_from(*row))
            # So that an older sighting of ours does not undo what another gateway has stored.
            # A row may be older than this machine's clock, and 0 stands for never.
            record.seen_at = max(now - max(age, 0), 0)
        return found
