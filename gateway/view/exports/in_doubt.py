"""Changes that the SMB server may have made, though the client was told to try again.

The retry must not fail because the first try worked, nor hit a file that has come since.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from cachetools import TTLCache

from gateway.common.errors import IdAndCreationTime, UnavailableError
from gateway.database.records import FileRecord

_MOST = 10_000
_SECONDS = 600


class InDoubtRequest(NamedTuple):
    """One unanswered change, with the file that it was about."""

    # Equal for two requests that ask the same.
    request: object
    file: FileRecord | None = None
    # Of a new file: its FileId and creation time.
    id_and_creation_time: IdAndCreationTime | None = None


class InDoubtRequests:
    """Creates, removes, renames and links that the SMB server did not answer.

    One is kept for each caller and name, for ten minutes.
    """

    def __init__(self) -> None:
        self._requests: TTLCache[Hashable, InDoubtRequest] = TTLCache(_MOST, _SECONDS)

    def add(self, key: Hashable, pending: InDoubtRequest) -> None:
        self._requests[key] = pending

    def find(self, key: Hashable, request: object) -> InDoubtRequest | None:
        """Return the request in doubt under this key, if it asked the same as this one."""
        pending = self._requests.get(key)
        return pending if pending and pending.request == request else None

    def remove(self, key: Hashable) -> bool:
        """Forget a request. Returns False if another retry has come first."""
        return self._requests.pop(key, None) is not None

    @contextmanager
    def if_unanswered(self, key: Hashable, pending: InDoubtRequest) -> Iterator[None]:
        """Run a change, and remember it if the SMB server does not answer."""
        try:
            yield
        except UnavailableError:
            self.add(key, pending)
            raise
        self.remove(key)
