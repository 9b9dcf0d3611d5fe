"""Backing the state up, and moving it to PostgreSQL. Each counts the rows. Blocking."""

import asyncio
import contextlib
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.schema import Config
from gateway.database import backend_marker, snapshot
from gateway.database.migrations import migrate
from gateway.database.opening import require_postgres_extra
from gateway.database.state_dir import kept_idle

_OWN_FILES = ("state.db", "spare.db", "lock", "policy.lock", backend_marker.MARKER_NAME)


def back_up(config: Config, path: Path, may_replace: bool) -> dict[str, int]:
    is_in_state_dir = path.parent.resolve() == config.state_dir.resolve()
    if is_in_state_dir and path.name.removesuffix("-wal").removesuffix("-shm") in _OWN_FILES:
        raise SetupError(f"{path} is one of the gateway's own files", "name another")
    with snapshot.writing(path, may_replace) as copy:
        if config.database:
            require_postgres_extra()
            from gateway.database.postgres.copying import copy_out

            asyncio.run(copy_out(config.database, copy))
        else:
            backend_marker.require_on_sqlite(config.state_dir)
            with snapshot.reading(config.state_dir / "state.db") as source:
                source.backup(copy)
            migrate(copy, str(path))
        return snapshot.counts(copy)


def move(config: Config, path: Path) -> dict[str, int]:
    if not config.database:
        raise SetupError(
            "the configuration has no `database` to move to", "set it to a PostgreSQL URL"
        )
    require_postgres_extra()
    from gateway.database.postgres.copying import copy_in

    state_dir = config.state_dir.resolve()
    real = path.resolve()
    with contextlib.ExitStack() as stack:
        for folder in {state_dir, real.parent} if real.name == "state.db" else {state_dir}:
            stack.enter_context(kept_idle(folder))
        source = stack.enter_context(snapshot.reading(path))
        server_id = asyncio.run(copy_in(source, config.database))
        # The rules of a policy service elsewhere are not this directory's state.
        if state_dir.is_dir() and (server_id or real.parent == state_dir):
            backend_marker.mark_on_postgres(state_dir, config.database, server_id)
        return snapshot.counts(source)
