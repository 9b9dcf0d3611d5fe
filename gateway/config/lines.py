"""Finding the line of a key in a TOML text, which no parser at hand reports."""

import bisect
import tomllib
from collections.abc import Sequence
from typing import Any


def line_of(text: str, location: Sequence[int | str], value: object) -> int | None:
    """Return the line of a key, or else of the nearest table above it. None if neither is there."""
    lines = text.split("\n")
    depth = _depth(tomllib.loads(text), location)
    if not depth:
        return None

    def has_begun(count: int) -> bool:
        return _depth(_statements(lines, count)[0], location) == depth

    first = bisect.bisect_left(range(len(lines) + 1), True, key=has_begun)
    # A list can run over many lines.
    for number in range(first, _statements(lines, first)[1] + 1):
        if isinstance(value, str) and value and value in lines[number - 1]:
            return number
    return first


def _statements(lines: Sequence[str], count: int) -> tuple[dict[str, Any], int]:
    """Return the statements that begin in the first `count` lines, and the line where they end."""
    while True:
        try:
            return tomllib.loads("\n".join(lines[:count])), count
        except tomllib.TOMLDecodeError:
            count += 1


def _depth(found: Any, location: Sequence[int | str]) -> int:
    for depth, part in enumerate(location):
        children = dict(enumerate(found)) if isinstance(found, list) else found
        if not (isinstance(children, dict) and part in children):
            return depth
        found = children[part]
    return len(location)
