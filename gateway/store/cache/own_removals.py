"""Names that are known to have been freed. Word of that may come when they are taken again."""

from typing import Final

from cachetools import TTLCache

from gateway.database.records import ParentAndName

DUPLICATE_SECONDS: Final = 5
_EXPECT_SECONDS = 120
_RENAMED_SECONDS = 1
_MOST = 10_000


class OwnRemovals:
    def __init__(self) -> None:
        self._awaited: TTLCache[ParentAndName, int] = TTLCache(_MOST, _EXPECT_SECONDS)
        # Samba may report one removal twice: by itself, and from the kernel.
        self._recent: TTLCache[ParentAndName, None] = TTLCache(_MOST, DUPLICATE_SECONDS)
        self._renamed: TTLCache[ParentAndName, bool] = TTLCache(_MOST, _RENAMED_SECONDS)

    def note_rename(self, old: ParentAndName) -> None:
        self._renamed[old] = True

    def follows_rename(self, place: ParentAndName) -> bool:
        """Call for each reported removal. Samba 4.25 reports one 0.1 s after every rename."""
        return self._renamed.pop(place, False)

    def expect(self, place: ParentAndName) -> None:
        """The gateway itself is about to free the name."""
        self._awaited[place] = self._awaited.get(place, 0) + 1
        self._recent[place] = None

    def explains(self, place: ParentAndName) -> bool:
        """Call for each report that the name was freed."""
        if awaited := self._awaited.pop(place, 0):
            self._recent[place] = None
            if awaited > 1:
                self._awaited[place] = awaited - 1
        return place in self._recent
