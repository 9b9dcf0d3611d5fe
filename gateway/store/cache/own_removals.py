"""Names that are known to have been freed. Word of that may come when they are taken again."""

from typing import Final

from cachetools import TTLCache

from gateway.database.records import Place

ECHO_SECONDS: Final = 5
_PATIENCE_SECONDS = 120
_RENAMED_SECONDS = 1
_MOST = 10_000


class Echoes:
    def __init__(self) -> None:
        self._awaited: TTLCache[Place, int] = TTLCache(_MOST, _PATIENCE_SECONDS)
        # Samba may report one removal twice: by itself, and from the kernel.
        self._recent: TTLCache[Place, None] = TTLCache(_MOST, ECHO_SECONDS)
        self._renamed: TTLCache[Place, bool] = TTLCache(_MOST, _RENAMED_SECONDS)

    def note_rename(self, old: Place) -> None:
        self._renamed[old] = True

    def follows_rename(self, place: Place) -> bool:
        """Call for each reported removal. Samba 4.25 reports one 0.1 s after every rename."""
        return self._renamed.pop(place, False)

    def expect(self, place: Place) -> None:
        """The gateway itself is about to free the name."""
        self._awaited[place] = self._awaited.get(place, 0) + 1
        self._recent[place] = None

    def explains(self, place: Place) -> bool:
        """Call for each report that the name was freed."""
        if awaited := self._awaited.pop(place, 0):
            self._recent[place] = None
            if awaited > 1:
                self._awaited[place] = awaited - 1
        return place in self._recent
