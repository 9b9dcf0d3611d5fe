"""The SQLite schema. A released step never changes: a new format is a new step."""

import sqlite3

from gateway.common.errors import SetupError

STEPS = (
    """
    CREATE TABLE secrets (handle_key BLOB NOT NULL, server_id BLOB NOT NULL);
    CREATE TABLE exports (number INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL UNIQUE);
    CREATE TABLE clients (key BLOB PRIMARY KEY);
    CREATE TABLE files (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        export INTEGER NOT NULL REFERENCES exports,
        nonce INTEGER NOT NULL,
        kind INTEGER NOT NULL,
        file_id INTEGER NOT NULL,      -- the server's 64 bits, read as signed
        created INTEGER NOT NULL,      -- in steps of 100 ns since 1970
        modified INTEGER NOT NULL,     -- likewise
        size INTEGER NOT NULL,
        places TEXT NOT NULL,          -- JSON: [[parent, name], ...]
        removed_from TEXT,             -- JSON: [parent, name]
        updated_at INTEGER,            -- seconds since 1970
        marks TEXT NOT NULL,           -- JSON: [uncacheable, execute, private, verifier]
        UNIQUE (export, file_id)
    );
    """,
    """
    CREATE TABLE rules (
        path TEXT NOT NULL,
        file_id INTEGER NOT NULL,      -- as in files
        missing INTEGER NOT NULL,
        handle BLOB NOT NULL,
        settings TEXT NOT NULL,        -- JSON: {abe, hide, offline, uncacheable_files}
        PRIMARY KEY (path, missing)
    );
    """,
    # The fields of records.Version.
    """
    ALTER TABLE files ADD change INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE files ADD ctime INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE files ADD digest INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE files ADD was_listed INTEGER NOT NULL DEFAULT 1;
    """,
    # From here on `marks` may go on with: mode, acl_digest, is_shut, setgid, sticky.
    """
    CREATE INDEX files_with_execute_bits ON files (export, places)
    WHERE marks NOT LIKE '[false, null,%';
    """,
)


def format_of(connection: sqlite3.Connection, name: str) -> int:
    """Return the database's format. Refuses one that is newer than this release."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > len(STEPS):
        raise SetupError(
            f"{name} has format {version}, and this release knows only up to {len(STEPS)}",
            "run the newer abegate that wrote it",
        )
    return version


def migrate(connection: sqlite3.Connection, name: str) -> None:
    version = format_of(connection, name)
    for number, step in enumerate(STEPS[version:], start=version + 1):
        connection.executescript(f"BEGIN; {step}; PRAGMA user_version = {number}; COMMIT;")
