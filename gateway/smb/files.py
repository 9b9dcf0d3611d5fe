"""Whole operations on a share's files, each in as few round trips as SMB allows."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from gateway.acl import rights
from gateway.common import dos
from gateway.smb.status import DisconnectedError, NtStatus, ProtocolError, SmbError, StatusError
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import info, requests, snapshots
from gateway.smb.wire.header import Reply, Request
from gateway.smb.wire.info import FileInfo, ListedEntry, NotifyChange, Space
from gateway.smb.wire.requests import PREVIOUS, Handle, InfoType

_ONE_CREDIT = 65536
_LISTING_BATCH = 4 * _ONE_CREDIT
# No data right, so no sharing conflict, and no recall of an offline file.
_FOLLOW_SYMLINK = requests.BACKUP_INTENT | requests.OPEN_NO_RECALL
_METADATA_ONLY = _FOLLOW_SYMLINK | requests.OPEN_REPARSE_POINT
_DIRECTORY = requests.BACKUP_INTENT | requests.DIRECTORY_FILE
_INSPECT = rights.READ_CONTROL | rights.READ_ATTRIBUTES
_QUOTA_FILE = "$Extend\\$Quota:$Q:$INDEX_ALLOCATION"


class InfoAndDescriptor(NamedTuple):
    """A file's FileAllInformation and security descriptor, as one compound returns them."""

    info: FileInfo
    # None if the server keeps the descriptor from this session.
    descriptor: bytes | None

    @property
    def is_symlink(self) -> bool:
        """Whether this is a symlink on Samba's disk, opened itself, as it can be from 4.22."""
        return self.descriptor is None and bool(self.info.attributes & dos.REPARSE_POINT)


@dataclass(slots=True)
class SmbOpen:
    """An Open, in the terms of MS-SMB2: a handle, which is good only on its own connection."""

    tree: Tree
    handle: Handle
    # The access mask that it was opened with, where that is known.
    access: int = rights.ALL
    is_closed: bool = False
    # If the handle is that of a symlink on the server's disk: what that leads to.
    target: InfoAndDescriptor | None = None
    # If the handle may not read the file's attributes: another one that may.
    for_queries: "SmbOpen | None" = None

    @property
    def is_open(self) -> bool:
        return self.tree.is_open and not self.is_closed

    async def call(self, *chain: Request) -> list[Reply]:
        replies = await self.tree.call(*chain)
        if replies[0].status == NtStatus.FILE_CLOSED:  # As an administrator of the server can do.
            self.is_closed = True
            raise DisconnectedError("the server closed the file")
        return replies

    async def call_checked(self, *chain: Request) -> None:
        """Send a compound, and raise StatusError if any request in it fails."""
        for reply in await self.call(*chain):
            reply.check()

    async def call_first_may_wait(self, first: Request, *rest: Request) -> list[Reply]:
        """Send a compound whose first request may have to wait, as for a lease or the disk.

        Windows fails such a request unless it is the last (MS-SMB2 3.3.5.2.7), so it is sent again.
        """
        replies = await self.call(first, *rest)
        if replies[0].status == NtStatus.INTERNAL_ERROR:
            (again,) = await self.call(first)
            _, *others = await self.call(query_file_all(self.handle), *rest)
            return [again, *others]
        return replies

    async def inspect(self) -> InfoAndDescriptor:
        if self.for_queries:
            return await self.for_queries.inspect()
        return self.target or parse_info_and_descriptor(
            *await self.call(*_query_info_and_descriptor(self.handle))
        )

    async def change_returning_previous(
        self, change: Request, closes: bool = False
    ) -> InfoAndDescriptor:
        """Make a change, and return what the file was just before. SMB has no compare-and-swap."""
        if self.for_queries:  # A compound has only one handle.
            before = await self.inspect()
            await self.call_checked(change)
            return before
        query_info, query_descriptor = _query_info_and_descriptor(self.handle)
        may_read_acl = self.access & rights.READ_CONTROL  # Or its failure might fail the change.
        chain = [query_info, query_descriptor if may_read_acl else query_info, change]
        if closes:
            chain.append(_CLOSE)
        described, secured, done, *closed = await self.call(*chain)
        self.is_closed |= any(not reply.status for reply in closed)
        done.check()
        if not may_read_acl:
            return InfoAndDescriptor(_file_info(described), None)
        return parse_info_and_descriptor(described, secured)

    async def read(self, offset: int, length: int) -> memoryview:
        """Read data. Returns fewer bytes than were asked for only at the end of the file."""
        parts: list[memoryview] = []
        while length:
            size = min(length, self.tree.negotiated.max_transfer)
            (reply,) = await self.call(requests.read(self.handle, offset, size))
            if reply.status == NtStatus.END_OF_FILE:
                break
            parts.append(requests.read_data(reply.check())[:size])
            if len(parts[-1]) < size:
                break
            offset = offset + size
            length = length - size
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    async def change_notify(
        self, whole_tree: bool, on_accepted: Callable[[], None]
    ) -> list[NotifyChange] | None:
        """Wait for changes in this directory. None means that some could not be reported."""
        request = requests.change_notify(self.handle, whole_tree, _ONE_CREDIT)
        (reply,) = await self.tree.call(request, on_accepted=on_accepted)
        if reply.status == NtStatus.NOTIFY_ENUM_DIR:
            return None
        return list(info.parse_changes(requests.output(reply))) or None

    async def call_and_close(self, last: Request) -> InfoAndDescriptor:
        """Make a last request, query the file and close it, in one round trip."""
        done, described, secured, closed = await self.call(last, *QUERY_INFO_AND_DESCRIPTOR, _CLOSE)
        self.is_closed = not closed.status
        done.check()
        seen = parse_info_and_descriptor(described, secured)
        if closed.status and closed.status == secured.status:  # It was failed along with that.
            (closed,) = await self.call(requests.close(self.handle))
        self.is_closed = True
        closed.check()  # Only now does Samba remove a directory, or find that it cannot.
        return seen

    async def close(self) -> None:
        self.is_closed = True
        with suppress(SmbError):  # With the connection the handle is gone too.
            await self.tree.call(requests.close(self.handle))
        if self.for_queries:
            await self.for_queries.close()


async def inspect(tree: Tree, path: str) -> InfoAndDescriptor:
    """Return what is at a path: CREATE, two QUERY_INFOs and CLOSE, in one compound.

    A symlink on the server's disk is followed.
    """
    seen = await _inspect(tree, path, _METADATA_ONLY)
    if not seen.is_symlink:
        return seen
    seen = await _inspect(tree, path, _FOLLOW_SYMLINK)
    return seen._replace(info=seen.info._replace(is_by_symlink=True))


async def is_symlink(tree: Tree, path: str) -> bool:
    """Return whether the path is a symlink on the server's disk, even a dangling one."""
    try:
        return (await _inspect(tree, path, _METADATA_ONLY)).is_symlink
    except StatusError:
        return False


async def _inspect(tree: Tree, path: str, options: int) -> InfoAndDescriptor:
    create_request = requests.open_existing(path, _INSPECT, options)
    try:
        return parse_info_and_descriptor(
            *await open_run_close(tree, create_request, *QUERY_INFO_AND_DESCRIPTOR)
        )
    except StatusError as error:
        if error.status != NtStatus.ACCESS_DENIED:
            raise
    create_request = requests.open_existing(path, rights.READ_ATTRIBUTES, options)
    (reply,) = await open_run_close(tree, create_request, _QUERY_FILE_ALL)
    return InfoAndDescriptor(_file_info(reply), None)


async def inspect_several(tree: Tree, paths: Sequence[str]) -> list[InfoAndDescriptor | None]:
    """Inspect several paths in one compound, which spares both sides a third of the work.

    One failure may fail all that follows it, so None says only to ask again with `inspect`.
    """
    chain: list[Request] = []
    for path in paths:
        chain += (requests.open_existing(path, _INSPECT, _METADATA_ONLY), *_SMALL_QUERIES, _CLOSE)
    replies = iter(await tree.call(*chain))
    found = list[InfoAndDescriptor | None]()
    for created, described, secured, closed in zip(*[replies] * 4, strict=True):
        if closed.status and not created.status:
            await SmbOpen(tree, requests.opened_handle(created)).close()
        has_failed = created.status or described.status or secured.status
        found.append(None if has_failed else parse_info_and_descriptor(described, secured))
    return found


async def open_file(
    tree: Tree, path: str, access: int, share: int = requests.SHARE_ALL, optional: int = 0
) -> tuple[SmbOpen, InfoAndDescriptor]:
    """Open a file for its data, and say what it was that was opened.

    If that is refused, it is opened without the rights in `optional`.
    """
    options = requests.BACKUP_INTENT | requests.NON_DIRECTORY_FILE
    try:
        return await _open(tree, path, access, optional, options, share)
    except StatusError as refusal:
        if refusal.status != NtStatus.ACCESS_DENIED or access & rights.READ_DATA:
            raise
    return await _open_only_to_write(tree, path, access, options, share)


async def _open_only_to_write(
    tree: Tree, path: str, access: int, options: int, share: int
) -> tuple[SmbOpen, InfoAndDescriptor]:
    """Open a file whose mode is -w-. With FILE_READ_ATTRIBUTES, Samba would open it to read too."""
    create_request = requests.open_existing(path, access, options, share)
    created, identified = await tree.call(create_request, _QUERY_FILE_ID)
    opened = SmbOpen(tree, requests.opened_handle(created), access)
    try:
        opened.for_queries, seen = await open_metadata(tree, path, 0, optional=rights.READ_CONTROL)
        if seen.info.file_id != info.parse_file_id(requests.output(identified)):
            raise StatusError(NtStatus.OBJECT_NAME_NOT_FOUND)
    except BaseException:
        await opened.close()
        raise
    return opened, seen


async def try_open(tree: Tree, path: str, access: int) -> tuple[int, int] | None:
    """Open a file and close it at once, to have the server check an access mask.

    Returns its FileId and DOS attributes, or None if only another's share mode is in the way, which
    is checked later.
    """
    create_request = requests.open_existing(path, access or rights.READ_ATTRIBUTES, _FOLLOW_SYMLINK)
    try:
        created, identified = await _open_run_close(tree, create_request, _QUERY_FILE_ID)
    except StatusError as error:
        if error.status != NtStatus.SHARING_VIOLATION:
            raise
        return None
    return info.parse_file_id(requests.output(identified)), requests.opened_attributes(created)


async def read_start(tree: Tree, path: str, size: int) -> tuple[InfoAndDescriptor, Reply]:
    """Inspect a file and read its first bytes. The READ comes last, so that it may wait."""
    options = requests.BACKUP_INTENT | requests.NON_DIRECTORY_FILE | requests.OPEN_NO_RECALL
    create_request = requests.open_existing(path, rights.READ_DATA | _INSPECT, options)
    created, *inspected, read = await tree.call(
        create_request, *QUERY_INFO_AND_DESCRIPTOR, requests.read(PREVIOUS, 0, size)
    )
    await SmbOpen(tree, requests.opened_handle(created)).close()
    return parse_info_and_descriptor(*inspected), read


async def open_metadata(
    tree: Tree,
    path: str,
    access: int,
    share: int = requests.SHARE_ALL,
    optional: int = 0,
    for_target: Tree | None = None,
) -> tuple[SmbOpen, InfoAndDescriptor]:
    """Open a file with no right to its data, and say what was opened.

    A symlink on the server's disk is followed, unless DELETE is asked for, which is meant for the
    symlink itself. Its target is then inspected in `for_target`, if the session may not reach it.
    `optional` is as for `open_file`.
    """
    if not access & (rights.LIST | rights.TRAVERSE):
        opened, seen = await _open(tree, path, access, optional, _METADATA_ONLY, share)
        if not seen.is_symlink:
            return opened, seen
        try:
            if opened.access & rights.DELETE:
                opened.target = await _inspect(for_target or tree, path, _FOLLOW_SYMLINK)
                return opened, opened.target
        finally:
            if not opened.target:
                await opened.close()
    return await _open(tree, path, access, optional, _FOLLOW_SYMLINK, share)


async def _open(
    tree: Tree, path: str, access: int, optional: int, options: int, share: int
) -> tuple[SmbOpen, InfoAndDescriptor]:
    wanted = access | optional | _INSPECT
    for asked in dict.fromkeys((wanted, wanted & ~optional | access)):
        create_request = requests.open_existing(path, asked, options, share)
        created, *replies = await tree.call(create_request, *QUERY_INFO_AND_DESCRIPTOR)
        if created.status != NtStatus.ACCESS_DENIED:
            break
    opened = SmbOpen(tree, requests.opened_handle(created), asked)
    try:
        return opened, parse_info_and_descriptor(*replies)
    except SmbError:
        await opened.close()
        raise


async def open_directory(tree: Tree, path: str) -> tuple[SmbOpen, FileInfo]:
    created, described = await tree.call(_directory_create(path), _QUERY_FILE_ALL)
    opened = SmbOpen(tree, requests.opened_handle(created))
    try:
        return opened, _file_info(described)
    except SmbError:
        await opened.close()
        raise


async def list_directory(directory: SmbOpen) -> AsyncGenerator[list[ListedEntry], None]:
    async for data in _query_all(directory, info.FILE_ID_FULL_DIRECTORY, _LISTING_BATCH):
        yield list(info.parse_listing(data))


async def _query_all(
    directory: SmbOpen, info_class: int, size: int
) -> AsyncGenerator[memoryview, None]:
    size = min(size, directory.tree.negotiated.max_transfer)
    request = requests.query_directory(directory.handle, info_class, "*", size)
    while True:
        (reply,) = await directory.tree.call(request)
        if reply.status in (NtStatus.NO_MORE_FILES, NtStatus.NO_SUCH_FILE):
            return
        if not (data := requests.output(reply)):
            raise ProtocolError("a listing neither goes on nor ends")
        yield data


async def find(tree: Tree, directory: str, name: str) -> tuple[FileInfo, list[ListedEntry]]:
    """Return a directory, and what it lists for a name in any case or as an 8.3 alias."""
    query = requests.query_directory(PREVIOUS, info.FILE_ID_FULL_DIRECTORY, name, _ONE_CREDIT)
    described, found = await open_run_close(
        tree, _directory_create(directory), _QUERY_FILE_ALL, query
    )
    if found.status in (NtStatus.NO_MORE_FILES, NtStatus.NO_SUCH_FILE):
        return _file_info(described), []
    return _file_info(described), list(info.parse_listing(requests.output(found)))


async def snapshots_of(tree: Tree, directory: str) -> list[str]:
    """Return the names of a directory's snapshots. There are none where the server keeps none."""
    room = min(_LISTING_BATCH, tree.negotiated.max_transfer)
    request = requests.ioctl(PREVIOUS, snapshots.ENUMERATE, b"", room)
    create_request = requests.open_existing(directory, rights.READ_ATTRIBUTES, _DIRECTORY)
    (reply,) = await open_run_close(tree, create_request, request)
    return [] if reply.status else snapshots.parse_names(requests.ioctl_output(reply))


async def space(tree: Tree, path: str) -> Space:
    return info.parse_space(requests.output(await _query_volume(tree, path, info.FS_FULL_SIZE)))


async def is_samba(tree: Tree) -> bool:
    return await samba_version(tree) is not None


async def samba_version(tree: Tree) -> tuple[int, int] | None:
    reply = await _query_volume(tree, "", info.FS_OBJECT_ID)
    is_refused = reply.status and reply.is_proven
    return None if is_refused else info.samba_version(requests.output(reply))


async def acts_as_root(tree: Tree) -> bool | None:
    """Return whether the account is in the share's `admin users`. None if there is no sign.

    Samba makes up the quota file, which is on no disk, and opens it for root alone.
    """
    try:
        await open_run_close(tree, requests.open_existing(_QUOTA_FILE, rights.READ_ATTRIBUTES))
    except StatusError as error:
        return False if error.status == NtStatus.ACCESS_DENIED else None
    return True


async def can_clone(tree: Tree) -> bool:
    return info.can_clone(requests.output(await _query_volume(tree, "", info.FS_ATTRIBUTES)))


async def open_run_close(tree: Tree, create_request: Request, *steps: Request) -> list[Reply]:
    """Open, take the steps and close, in one round trip. Returns the steps' replies."""
    return (await _open_run_close(tree, create_request, *steps))[1:]


async def _open_run_close(tree: Tree, create_request: Request, *steps: Request) -> list[Reply]:
    created, *replies, closed = await tree.call(create_request, *steps, _CLOSE)
    if created.status or closed.status:  # MS-SMB2 3.3.5.2.7.2: a failure may fail the rest.
        await SmbOpen(tree, requests.opened_handle(created)).close()
    return [created, *replies]


async def _query_volume(tree: Tree, path: str, info_class: int) -> Reply:
    create_request = requests.open_existing(path, rights.READ_ATTRIBUTES, _DIRECTORY)
    query = requests.query_info(PREVIOUS, InfoType.FILESYSTEM, info_class, 256)
    return (await open_run_close(tree, create_request, query))[0]


def _directory_create(path: str) -> Request:
    return requests.open_existing(path, rights.LIST | rights.READ_ATTRIBUTES, _DIRECTORY)


def query_file_all(handle: Handle, room: int = _ONE_CREDIT) -> Request:
    return requests.query_info(handle, InfoType.FILE, info.FILE_ALL, room)


def _query_info_and_descriptor(handle: Handle, room: int = _ONE_CREDIT) -> tuple[Request, Request]:
    secured = requests.query_info(handle, InfoType.SECURITY, 0, room, requests.OWNER_GROUP_DACL)
    return query_file_all(handle, room), secured


# For the handle of the request before, in a compound.
QUERY_INFO_AND_DESCRIPTOR = _query_info_and_descriptor(PREVIOUS)
# With room for all but the longest paths and ACLs, since the server allocates what is offered.
_SMALL_QUERIES = _query_info_and_descriptor(PREVIOUS, 4096)
_QUERY_FILE_ALL = query_file_all(PREVIOUS)
_QUERY_FILE_ID = requests.query_info(PREVIOUS, InfoType.FILE, info.FILE_INTERNAL, 8)
_CLOSE = requests.close(PREVIOUS)


def _file_info(reply: Reply) -> FileInfo:
    return info.parse_file_info(requests.output(reply))


def parse_info_and_descriptor(described: Reply, secured: Reply) -> InfoAndDescriptor:
    file_info = _file_info(described)
    if secured.status and secured.status in (NtStatus.ACCESS_DENIED, NtStatus.BUFFER_TOO_SMALL):
        return InfoAndDescriptor(file_info, None)
    return InfoAndDescriptor(file_info, bytes(requests.output(secured)))
