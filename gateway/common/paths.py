"""NFS paths, which are absolute and have no trailing slash."""


def is_within(path: str, folder: str) -> bool:
    """A folder is within itself."""
    return f"{path}/".startswith(f"{folder}/")


def names_below(path: str, folder: str) -> list[str]:
    return path.removeprefix(folder).split("/")[1:]
