"""What the SMB server gives the user."""

import contextlib
from collections.abc import Iterator

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import SetupError
from gateway.config.addresses import ShareAddress
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.verify.entry import CannotTellError, Entry, EntryPath, Listing
from gateway.verify.session import Session, SmbEntry

# What SMB clients ask for to read, and the least with which they can write anywhere in a file.
_ACCESS = {"read": rights.READ, "write": rights.WRITE_DATA | rights.APPEND_DATA}
# A vetoed name is "not found", so that is a refusal too.
_REFUSALS = {
    NtStatus.ACCESS_DENIED,
    NtStatus.MEDIA_WRITE_PROTECTED,
    NtStatus.OBJECT_NAME_INVALID,
    NtStatus.OBJECT_NAME_NOT_FOUND,
    NtStatus.OBJECT_PATH_NOT_FOUND,
}
_SESSION_ENDED = {
    NtStatus.NETWORK_NAME_DELETED,
    NtStatus.NETWORK_SESSION_EXPIRED,
    NtStatus.USER_SESSION_DELETED,
}


class SmbSide:
    """Lists directories and tests rights as the user, on the SMB server itself."""

    def __init__(self, session: Session, share: ShareAddress, admitted: bool) -> None:
        self._session = session
        self._share = share
        # Whether the share lets the user in at all.
        self.admitted = admitted
        self.library = session.library

    def listing(self, folder: EntryPath) -> Listing | None:
        """Return the user's listing, or None if it is refused."""
        with self._unless_refused():
            found = self._session.entries(self._path(folder))
            return {entry.name: _entry(entry) for entry in found if entry.name not in (".", "..")}
        return None

    def allows(self, file: EntryPath, right: str) -> bool:
        with self._unless_refused():
            self._session.try_open(self._path(file), _ACCESS[right])
            return True
        return False

    def _path(self, place: EntryPath) -> str:
        return "\\".join((*self._share.folder, *place.smb_names))

    @contextlib.contextmanager
    def _unless_refused(self) -> Iterator[None]:
        try:
            yield
        except DisconnectedError as error:
            raise self._lost(error) from None
        except StatusError as error:
            if error.status in _SESSION_ENDED:
                raise self._lost(error) from None
            if error.status == NtStatus.PATH_NOT_COVERED:
                raise CannotTellError("it is a DFS link") from None
            if error.status not in _REFUSALS:
                raise CannotTellError(f"the SMB server answered {error}") from None

    def _lost(self, cause: Exception) -> SetupError:
        return SetupError(f"lost {self._share.server}: {cause}", "check the server and try again")


def _entry(found: SmbEntry) -> Entry:
    kind = "directory" if found.attributes & dos.DIRECTORY else "file"
    return Entry(kind, found.size, bool(found.attributes & dos.OFFLINE), found.file_id)
