"""This program's version."""

import functools
import importlib.metadata


@functools.cache
def version() -> str:
    """Return the installed version.

    Call it at start, since an upgrade replaces the files of a process that is running.
    """
    try:
        return importlib.metadata.version("abegate")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
