"""The SQLite file: opening it, and opening it again after a repair. Blocking."""

import contextlib
import fcntl
import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from gateway.common.errors import SetupError, UnavailableError
from gateway.database import repair, rows
from gateway.database.migrations import format_of, migrate

T = TypeVar("T")

_REPAIR_AGAIN_SECONDS = 2


class StateFile:
    """The connection to state.db, which is repaired and reopened when it is found damaged.

    A gateway and a policy service may each have it open, and either may replace it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._db = sqlite3.connect(":memory:", check_same_thread=False)  # Until the file is open.
        self.openings = 0
        self._inode = 0
        self._flushes: bool | None = None
        self._repair_at = 0.0
        try:
            with self._alone():
                self._open_or_repair()
        except (sqlite3.Error, OSError) as error:
            raise cannot_open(path, error) from None

    def close(self) -> None:
        self._db.close()

    def transact(
        self, work: Callable[[sqlite3.Connection], T], flush: bool, is_essential: bool
    ) -> T:
        """Run `work` in a transaction.

        `is_essential` is whether it changes what the spare holds.
        """
        try:
            try:
                return self._attempt(work, flush, is_essential)
            except sqlite3.Error as error:
                with self._alone():
                    if self._is_current():
                        self._repair(error)
                    else:
                        self._open_or_repair()
                return self._attempt(work, flush, is_essential)
        except (sqlite3.Error, OSError, SetupError) as error:
            is_outage = not isinstance(error, sqlite3.DataError | sqlite3.IntegrityError)
            raise UnavailableError(f"the state database failed: {error}", is_outage) from error

    def _attempt(
        self, work: Callable[[sqlite3.Connection], T], flush: bool, is_essential: bool
    ) -> T:
        with self._alone() if is_essential else contextlib.nullcontext():
            if not self._is_current():
                raise repair.damage("it has been replaced")
            if flush != self._flushes:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
                self._flushes = flush
            with self._db:
                try:
                    result = work(self._db)
                except rows.DAMAGE as error:
                    raise repair.damage(error) from error
            if is_essential:
                repair.write_spare(self._db, self._path)
            return result

    def _is_current(self) -> bool:
        try:
            return self._path.stat().st_ino == self._inode
        except FileNotFoundError:
            return False

    def _repair(self, error: sqlite3.Error) -> None:
        has_spare = repair.spare_of(self._path).exists()
        if not (repair.is_damage(error) and has_spare) or time.monotonic() < self._repair_at:
            raise error
        self._repair_at = time.monotonic() + _REPAIR_AGAIN_SECONDS
        repair.rebuild(self._path)
        self._open()
        self._repair_at = 0.0

    def _open_or_repair(self) -> None:
        try:
            self._open()
        except sqlite3.Error as error:
            self._repair(error)

    def _open(self) -> None:
        path = self._path
        # An empty database would be a sound one without rules.
        if repair.spare_of(path).exists() and not (path.exists() and path.stat().st_size):
            raise repair.damage("it is empty")
        # It will hold the key that signs filehandles, so it is private from its first byte.
        # Only if it is new: closing any descriptor would drop this process's SQLite locks.
        with contextlib.suppress(FileExistsError):
            path.touch(0o600, exist_ok=False)
        with contextlib.closing(repair.open_to_read(path)) as untouched:
            format_of(untouched, str(path))
            repair.require_sound(untouched)
        with contextlib.ExitStack() as on_failure:
            connection = sqlite3.connect(path, check_same_thread=False)
            on_failure.callback(connection.close)
            migrate(connection, str(path))
            connection.execute("PRAGMA journal_mode = WAL")
            _require_readable_rules(connection)
            repair.write_spare(connection, path)
            on_failure.pop_all()
        self._db.close()
        self._db, self._inode, self._flushes = connection, path.stat().st_ino, None
        self.openings += 1

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        descriptor = os.open(self._path.parent, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def cannot_open(path: Path, error: sqlite3.Error | OSError) -> SetupError:
    remedy = "see that its disk has room, and that this user may write there"
    if isinstance(error, sqlite3.Error) and repair.is_damage(error):
        remedy = (
            "restore it from a backup, or move it and spare.db aside, set the rules again and "
            "remount every client"
        )
    return SetupError(f"cannot open {path}: {error}", remedy)


def _require_readable_rules(connection: sqlite3.Connection) -> None:
    try:
        for (settings,) in connection.execute("SELECT settings FROM rules"):
            json.loads(settings)
    except rows.DAMAGE as error:
        raise repair.damage(error) from error
