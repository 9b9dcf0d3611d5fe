"""Locked byte ranges and share reservations, and arithmetic on ranges."""

import bisect
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Range(NamedTuple):
    """A byte range, locked shared or exclusively."""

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


class HeldState(NamedTuple):
    """The share reservations and byte-range locks that a group of clients holds in one file."""

    access: int = 0
    deny: int = 0
    locks: tuple[Range, ...] = ()


NOTHING_HELD = HeldState()


def without(ranges: Iterable[Range], holes: Iterable[Range]) -> list[Range]:
    """Return what is left of `ranges` when `holes` are cut out.

    A file can have thousands of each, so not every pair is compared.
    """
    gaps = merged(Range(start, end, True) for start, end, _ in holes)
    left = []
    ends = [gap.end for gap in gaps]
    for start, end, exclusive in ranges:
        index = bisect.bisect_right(ends, start)
        while index < len(gaps) and gaps[index].start < end:
            if start < gaps[index].start:
                left.append(Range(start, gaps[index].start, exclusive))
            start = ends[index]
            index = index + 1
        if start < end:
            left.append(Range(start, end, exclusive))
    return left


def is_covered(one: Range, by: Sequence[Range]) -> bool:
    """Return whether one range of the same type contains `one`. `by` must be `merged`."""
    index = bisect.bisect_right(by, one.start, key=lambda other: other.start)
    return bool(index) and by[index - 1].covers(one)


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
