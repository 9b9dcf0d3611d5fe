"""Writing a new configuration, its credentials file, and the files for Samba."""

import os
import shutil
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path

from pydantic import ValidationError

from gateway.common.errors import SetupError
from gateway.config.credentials import Credentials, credentials_text
from gateway.config.schema import Config
from gateway.setup.host_checks import require_writable_folder

_ELSEWHERE = "run this as root, or name another file with --config"


def credentials_beside(config: Path) -> Path:
    return config.parent / f"{config.name.removesuffix('.toml')}.cred"


def require_room(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        require_writable_folder(path.absolute().parent, _ELSEWHERE)
        if path.exists() and not path.is_file():
            raise SetupError(f"{path} is no regular file", "name another file with --config")
        if os.path.lexists(path) and not force:
            raise _exists(path)


def require_loadable(text: str) -> None:
    try:
        Config.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, ValidationError) as error:
        cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error)
        raise SetupError(
            f"the configuration would not load: {cause.rpartition('; ')[0] or cause}",
            "choose a short, plain --state-dir, or fewer shares with --share",
        ) from None


def save_credentials(path: Path, credentials: Credentials, force: bool) -> None:
    save(path, credentials_text(credentials).encode(), 0o600, force)


def save_config(path: Path, text: str, force: bool) -> None:
    save(path, text.encode(), 0o644, force)


def make_folder(path: Path) -> None:
    """Make a folder and those above it, which all may enter whatever the umask."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir()
        path.chmod(0o755)


def replace_content(path: Path, content: bytes) -> None:
    """Replace somebody else's file in one step. It keeps its owner, mode and xattrs."""
    status = path.stat()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".abegate-") as private:
        new = Path(shutil.copy2(path, private))
        with new.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.chown(new, status.st_uid, status.st_gid)
        new.replace(path)


def save(path: Path, content: bytes, mode: int, force: bool) -> None:
    """Write a file that appears whole or not at all, and never inherits an old one's mode."""
    try:
        make_folder(path.absolute().parent)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".abegate-") as private:
            new = Path(private, "new")
            new.write_bytes(content)
            new.chmod(mode)
            if force:
                new.replace(path)
            else:
                path.hardlink_to(new)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}", _ELSEWHERE) from None


def _exists(path: Path) -> SetupError:
    return SetupError(f"{path} exists", "add --force to replace it, or use another --config")
