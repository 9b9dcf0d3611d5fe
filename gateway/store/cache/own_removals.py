"""Telling which reported removals are no news."""

from typing import Final

from cachetools import TTLCache

from gateway.database.records import ParentAndName

DUPLICATE_SECONDS: Final = 5
_EXPECT_SECONDS = 120
_RENAMED_SECONDS = 1
_MOST = 10_000


class OwnRemovals:
    """The names that the gateway itself has removed or renamed, whose notifications are due.

    One may come after the name has been given to a new file, which must not be taken for removed.
    """

    def __init__(self) -> None:
        self._awaited: TTLCache[ParentAndName, int] = TTLCache(_MOST, _EXPECT_SECONDS)
        # Samba may report one removal twice: by itself, and from the kernel.
        self._recent: TTLCache[ParentAndName, None] = TTLCache(_MOST, DUPLICATE_SECONDS)
        self._renamed: TTLCache[ParentAndName, bool] = TTLCache(_MOST, _RENAMED_SECONDS)

    def note_rename(self, old: ParentAndName) -> None:
        self._renamed[old] = True

    def follows_rename(self, place: ParentAndName) -> bool:
        """Return whether a reported removal only repeats a rename. Call it once for each.

        Samba 4.25 reports one 0.1 s after every rename.
        """
        return self._renamed.pop(place, False)

    def expect(self, place: ParentAndName) -> None:
        """Note that the gateway is about to remove the name."""
        self._awaited[place] = self._awaited.get(place, 0) + 1
        self._recent[place] = None

    def explains(self, place: ParentAndName) -> bool:
        """Return whether a reported removal is the gateway's own. Call it once for each."""
        if awaited := self._awaited.pop(place, 0):
            self._recent[place] = None
            if awaited > 1:
                self._awaited[place] = awaited - 1
        return place in self._recent
