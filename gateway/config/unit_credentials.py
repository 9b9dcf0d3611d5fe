"""Root's files, as systemd's LoadCredential hands them to a service that may not read them."""

import os
from pathlib import Path


def readable(path: Path) -> Path:
    """The file itself if it can be read, or else its copy if there is one.

    A copy is named after the whole path, as `LoadCredential=etc_abegate:/etc/abegate` names them.
    """
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder or "\0" in str(path) or os.access(path, os.R_OK):
        return path
    copy = Path(folder, "_".join(Path(os.path.normpath(path.absolute())).parts[1:]))
    return copy if os.path.isfile(copy) else path  # noqa: PTH113 (pathlib raises at a long name)
