"""This program's version."""

import functools
import importlib.metadata


@functools.cache
def version() -> str:
    """Ask at start: an upgrade replaces the files of a process that is running."""
    try:
        return importlib.metadata.version("abegate")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
