"""Keeping `state_dir` to one gateway and one policy service."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path

from gateway.common.errors import SetupError

_LOCKS = {"gateway": "lock", "policy service": "policy.lock"}


@contextlib.contextmanager
def exclusive_use(state_dir: Path, user: str) -> Iterator[None]:
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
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


@contextlib.contextmanager
def kept_idle(state_dir: Path) -> Iterator[None]:
    """Keep any gateway or policy service from using `state_dir` during a block.

    It makes no file, as one of root's would shut out the user that the gateway runs as.
    """
    with contextlib.ExitStack() as stack:
        for user, name in _LOCKS.items():
            try:
                lock = stack.enter_context((state_dir / name).open("rb"))
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except FileNotFoundError:
                continue
            except BlockingIOError:
                raise SetupError(f"a {user} is using {state_dir}", "stop it first") from None
            except OSError as error:
                raise SetupError(
                    f"cannot use {state_dir}: {error.strerror}",
                    "run this as the user that the gateway runs as",
                ) from None
        yield
