"""One client's requests that were answered with NFS4ERR_DELAY, for a cause other than an outage."""

from collections.abc import Hashable
from dataclasses import dataclass

_MOST = 1024
_LEAST_TRIES = 5
# Linux waits up to 15 s between tries, and a try may take as long as the SMB server may be silent.
_GIVEN_UP_SECONDS = 60


@dataclass(slots=True)
class _Tries:
    first: float
    last: float
    count: int = 0


class Retries:
    """Counts how often and for how long each request has failed."""

    def __init__(self) -> None:
        # By the time of the last try.
        self._tries: dict[Hashable, _Tries] = {}

    def __bool__(self) -> bool:
        return bool(self._tries)

    def count_failure(self, request: Hashable, now: float, patience: float) -> bool:
        """Count a failure. True once the request has failed five times, over `patience` seconds."""
        self._expire(now)
        tries = self._tries.pop(request, None) or _Tries(now, now)
        tries.last = now
        tries.count = tries.count + 1
        if tries.count >= _LEAST_TRIES and now - tries.first >= patience:
            return True
        # One for which there is no room gets its turn when others have ended.
        if len(self._tries) < _MOST:
            self._tries[request] = tries
        return False

    def forget(self, request: Hashable, now: float) -> None:
        self._tries.pop(request, None)
        self._expire(now)

    def _expire(self, now: float) -> None:
        while self._tries:
            request, tries = next(iter(self._tries.items()))
            if now - tries.last < _GIVEN_UP_SECONDS:
                return
            del self._tries[request]
