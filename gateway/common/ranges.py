"""Locked byte ranges."""

from collections.abc import Iterable
from typing import NamedTuple


class Range(NamedTuple):
    start: int
    # The first byte beyond it.
    end: int
    exclusive: bool

    def overlaps(self, other: "Range") -> bool:
        return self.start < other.end and other.start < self.end

    def conflicts(self, other: "Range") -> bool:
        return self.overlaps(other) and (self.exclusive or other.exclusive)

    def covers(self, other: "Range") -> bool:
        same_kind = self.exclusive == other.exclusive
        return same_kind and self.start <= other.start and other.end <= self.end


def without(ranges: Iterable[Range], holes: Iterable[Range]) -> list[Range]:
    left = list(ranges)
    for hole in holes:
        pieces = (
            piece
            for whole in left
            for piece in (
                whole._replace(end=min(whole.end, hole.start)),
                whole._replace(start=max(whole.start, hole.end)),
            )
        )
        left = [piece for piece in pieces if piece.start < piece.end]
    return left


def merged(ranges: Iterable[Range]) -> list[Range]:
    """The same bytes in the fewest ranges. Shared and exclusive ones must not overlap."""
    result: list[Range] = []
    for following in sorted(ranges):
        last = result[-1] if result else None
        if last and last.exclusive == following.exclusive and following.start <= last.end:
            result[-1] = last._replace(end=max(last.end, following.end))
        else:
            result.append(following)
    return result
