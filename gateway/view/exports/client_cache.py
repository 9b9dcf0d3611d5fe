"""The defence against clients that show one user the listing that they cached for another.

No released Linux obeys uncacheable_dirent_metadata (attribute 88). So a directory's change
attribute moves whenever a different user of a machine turns to it, and one user's READDIR cookies
are refused to another. docs/guarantees.md says how far that goes.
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

# The user, and a number that no earlier user had.
_LastUser = tuple[Hashable, int]


class LastUsers:
    """Which user last used each directory, in each client's cache."""

    def __init__(self) -> None:
        self._users: LRUCache[tuple[Hashable, int], _LastUser] = LRUCache(100_000)
        # Never the same number twice, so a forgotten user can only cost a fresh listing.
        self._numbers = itertools.count(time.time_ns())

    def note(self, cache: Hashable, directory: int, user: Hashable) -> int:
        """Note a user. Returns a number that changes whenever the user does."""
        last_user: _LastUser | None = self._users.get((cache, directory))
        if last_user is None or last_user[0] != user:
            last_user = self._users[cache, directory] = user, next(self._numbers)
        return last_user[1]

    def current(self, cache: Hashable, directory: int) -> int:
        """Return the number that `note` last gave, or 0."""
        last_user: _LastUser | None = self._users.get((cache, directory))
        return last_user[1] if last_user else 0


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
    directory: Stat, policy: PolicyCache, listing_version: int, last_user: int
) -> int:
    """Return a directory's change attribute, which must move if a cached listing may be wrong.

    It adds the policy's epoch, the listing's version and the last user to the value that
    `store/change_attribute.py` gives every file.
    """
    return hash((directory.change, policy.state.epoch, listing_version, last_user)) % 2**64
