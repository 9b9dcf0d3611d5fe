"""The defence against clients that show one user the listing that they cached for another.

No released Linux obeys attribute 88. So a directory's change attribute moves whenever a different
user of a machine reads it, and one user's READDIR cookies are refused to another.
docs/guarantees.md says how far that goes.
"""

import itertools
import time
from collections.abc import Hashable

from cachetools import LRUCache

from gateway.common.errors import Fault, FileError
from gateway.policy.client.cache import PolicyCache
from gateway.view.interface.node import Stat

_TAG_BITS = 15  # With a position's 48 that leaves the sign bit clear.
_TAG_MASK = (1 << _TAG_BITS) - 1
NO_TAG = 0

# The user, and a number that no earlier reader had.
_LastReader = tuple[Hashable, int]


class LastReaders:
    """Which user last read each directory, in each client's cache."""

    def __init__(self) -> None:
        self._readers: LRUCache[tuple[Hashable, int], _LastReader] = LRUCache(100_000)
        # Never the same number twice, so a forgotten reader can only cost a fresh listing.
        self._numbers = itertools.count(time.time_ns())

    def record(self, cache: Hashable, directory: int, user: Hashable) -> int:
        """Note a reader. Returns a number that changes whenever the reader does."""
        reader: _LastReader | None = self._readers.get((cache, directory))
        if reader is None or reader[0] != user:
            reader = self._readers[cache, directory] = user, next(self._numbers)
        return reader[1]

    def current(self, cache: Hashable, directory: int) -> int:
        """Return the number that `record` last gave, or 0."""
        reader: _LastReader | None = self._readers.get((cache, directory))
        return reader[1] if reader else 0


def cookie_tag(account_digest: int) -> int:
    """Return the bits that mark a READDIR cookie as one user's."""
    return account_digest % _TAG_MASK + 1


def make_cookie(position: int, tag: int) -> int:
    """Return a READDIR cookie.

    It depends on the name and the user alone, so it stays good while other entries come and go.
    """
    return position << _TAG_BITS | tag


def position_in(cookie: int, tag: int) -> int:
    """Return a cookie's position. Raises BAD_COOKIE if it is another user's."""
    if cookie and not _TAG_MASK < cookie < 2**63:
        raise FileError(Fault.BAD_COOKIE)
    if tag != NO_TAG and cookie & _TAG_MASK not in (tag, NO_TAG):
        raise FileError(Fault.BAD_COOKIE)
    return cookie >> _TAG_BITS


def directory_change_attribute(
    directory: Stat, policy: PolicyCache, version: int, reader: int
) -> int:
    """Return a directory's change attribute, which must move if a cached listing may be wrong.

    It adds the policy's epoch, the listing's version and the last reader to the value that
    `store/change_attribute.py` gives every file.
    """
    return hash((directory.change, policy.state.epoch, version, reader)) % 2**64
