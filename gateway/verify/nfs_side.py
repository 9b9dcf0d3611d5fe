"""What the gateway gives the user, as its admin service tells it."""

import contextlib
from collections.abc import Iterator

import grpc

from gateway.api import admin_pb2
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.verify.entry import Entry, EntryPath, Listing

_NO_SUCH_PATH = (grpc.StatusCode.NOT_FOUND, grpc.StatusCode.INVALID_ARGUMENT)


class NfsSide:
    """Lists directories and tests rights as the user, through the admin service."""

    def __init__(self, admin: AdminServiceStub, user: str, gids: admin_pb2.Gids | None) -> None:
        self._admin = admin
        self._user = user
        self._gids = gids

    def account(self, path: str) -> str:
        """The name to sign in with, also for a user who was given by uid or SID."""
        request = admin_pb2.GetIdentityRequest(user=self._user, path=path, gids=self._gids)
        account = self._admin.GetIdentity(request).user.account
        return account.name if account.sid else self._user

    def require_folder(self, path: str) -> None:
        """Raise the service's own error unless the path is a directory."""
        batches = self._admin.ListDirectory(self._request(path))
        next(batches)
        batches.cancel()

    def listing(self, folder: EntryPath, unlisted: bool = False) -> Listing | None:
        """Return the user's listing, or None if it is refused.

        With `unlisted`, what it leaves out.
        """
        if folder.nfs_path:
            with _unless_missing():
                batches = list(self._admin.ListDirectory(self._request(folder.nfs_path, unlisted)))
                if not any(batch.denied for batch in batches):
                    return {e.smb_name: _entry(e) for batch in batches for e in batch.entries}
        return None

    def rights(self, file: EntryPath) -> frozenset[str]:
        """Return the user's rights on an unlisted file, which may still be opened by name."""
        if file.nfs_path:
            request = admin_pb2.ExplainRequest(path=file.nfs_path, user=self._user, gids=self._gids)
            with _unless_missing():
                answer = self._admin.Explain(request)
                return _rights(read=answer.read.granted, write=answer.write.granted)
        return frozenset()

    def _request(self, path: str, unlisted: bool = False) -> admin_pb2.ListDirectoryRequest:
        return admin_pb2.ListDirectoryRequest(
            path=path, user=self._user, gids=self._gids, unlisted=unlisted
        )


@contextlib.contextmanager
def _unless_missing() -> Iterator[None]:
    try:
        yield
    except grpc.RpcError as error:
        if error.code() not in _NO_SUCH_PATH:
            raise


def _entry(found: admin_pb2.DirectoryEntry) -> Entry:
    rights = _rights(read=found.read, write=found.write)
    modified = found.modified.ToNanoseconds()
    return Entry(found.kind, found.size, found.attributes.offline, modified, found.name, rights)


def _rights(**granted: bool) -> frozenset[str]:
    return frozenset(right for right, held in granted.items() if held)
