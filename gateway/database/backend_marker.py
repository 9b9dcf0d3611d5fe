"""Keeping a change of `database` from leaving the handles and the rules behind. Blocking.

Once the state is on PostgreSQL, a note in `state_dir` says so.
"""

import os
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.addresses import DatabaseAddress

MARKER_NAME = "on-postgres"


def require_on_sqlite(state_dir: Path) -> None:
    if note := _read(state_dir):
        raise SetupError(
            f"the state is on {note[0]}, so {state_dir} lacks its latest handles and rules",
            "set `database` again, or restore what `abegate state backup` makes of that database "
            f"and remove {state_dir / MARKER_NAME}",
        )


def require_on_postgres(state_dir: Path, address: DatabaseAddress, server_id: bytes) -> None:
    """Raise unless this database holds the state that was last used.

    `server_id` is the database's, and empty if it has none yet.
    """
    if note := _read(state_dir):
        if note[1] not in ("", server_id.hex()):
            raise SetupError(
                f"{address} does not hold the handles and rules that were last used, on {note[0]}",
                "correct `database`, or restore a backup with `abegate state move --from FILE`; "
                f"to start afresh, clear out {state_dir}",
            )
    elif any(os.path.lexists(state_dir / name) for name in ("state.db", "spare.db")):
        raise SetupError(
            f"the handles and rules in {state_dir} have not been moved to {address}",
            "run `abegate state move`, or give them up by moving state.db and spare.db aside",
        )


def mark_on_postgres(state_dir: Path, address: DatabaseAddress, server_id: bytes) -> None:
    note = str(address), server_id.hex()
    if _read(state_dir) == note:
        return
    draft = state_dir / f"{MARKER_NAME}.{os.getpid()}"
    try:
        with draft.open("x") as file:
            os.fchmod(file.fileno(), 0o644)  # Root may be writing it for the gateway's user.
            file.write("\n".join([*note, ""]))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(state_dir / MARKER_NAME)
    except OSError as error:
        raise SetupError(
            f"cannot write {state_dir / MARKER_NAME}: {error.strerror}",
            "see that its disk has room, and that this user may write there",
        ) from None


def _read(state_dir: Path) -> tuple[str, str] | None:
    try:
        address, _, server_id = (
            (state_dir / MARKER_NAME).read_text(errors="replace").partition("\n")
        )
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise SetupError(
            f"cannot read {state_dir / MARKER_NAME}: {error.strerror}",
            "run this as the user that the gateway runs as",
        ) from None
    return address, server_id.strip()
