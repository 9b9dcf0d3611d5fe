"""NFS paths, which are absolute and have no trailing slash."""


def is_within(path: str, directory: str) -> bool:
    """Return whether the path is the directory itself or lies below it."""
    return f"{path}/".startswith(f"{directory}/")


def names_below(path: str, directory: str) -> list[str]:
    return path.removeprefix(directory).split("/")[1:]
