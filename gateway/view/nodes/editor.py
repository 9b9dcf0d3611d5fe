"""The changes that one caller can make to a file or directory of an export."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol, TypeVar

from gateway.acl import rights
from gateway.common.errors import Fault, FileError, IdAndCreationTime
from gateway.common.retry import retry_if_changed
from gateway.database.records import FileRecord
from gateway.store.actors import Actor
from gateway.store.entries import ResolvedPath
from gateway.view.exports.access import (
    AccessContext,
    FileAccess,
)
from gateway.view.exports.auditing import audited, path_of
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.interface.changes import AuthorizedOpen, NewAttributes, NewObject
from gateway.view.interface.node import (
    Node,
)
from gateway.view.interface.reports import ExportUse
from gateway.view.operations import names
from gateway.view.operations.create import create_object
from gateway.view.operations.open import (
    open_new,
)
from gateway.view.operations.setattr import set_attributes

T = TypeVar("T")


class EditedNode(Protocol):
    """What an editor needs of a `FileNode`."""

    context: AccessContext
    record: FileRecord

    @property
    def export_use(self) -> ExportUse: ...

    async def visible(self) -> FileAccess: ...

    async def traversable(self) -> FileAccess: ...

    def node_for(self, resolved: ResolvedPath) -> Node: ...


class FileEditor:
    """The `Editor` of a `FileNode`. It cannot be made for a client that may only read."""

    def __init__(self, node: EditedNode) -> None:
        node.context.require_writable()
        self._node = node
        self._context = node.context

    async def create(self, name: str, new: NewObject) -> Node:
        return self._node.node_for((await self._create(name, new))[0])

    async def open_create(
        self, name: str, new: NewObject, access: int, deny: int
    ) -> tuple[Node, AuthorizedOpen]:
        resolved, actor = await self._create(name, new)
        try:
            authorized = await open_new(self._context, actor, resolved, access, deny)
        except FileError as error:
            if error.fault in (Fault.UNAVAILABLE, Fault.CHANGED):
                # It stays for the retry, as removing it would fail too.
                assert resolved.parent
                key = self._context.in_doubt_key(resolved.parent, name)
                info = resolved.entry.info
                self._context.export.in_doubt.add(
                    key,
                    InDoubtRequest(
                        new, id_and_creation_time=IdAndCreationTime(info.file_id, info.created)
                    ),
                )
            elif error.fault is not Fault.BUSY:  # Or else an SMB user is at work in it already.
                with suppress(FileError):
                    await self._context.export.store.editor.remove(actor, resolved)
            raise
        return self._node.node_for(resolved), authorized

    async def remove(self, name: str) -> None:
        async def attempt() -> None:
            await names.remove(self._context, await self._node.traversable(), name)

        await self._change(attempt, "remove", name)

    async def rename(self, name: str, directory: Node, new_name: str) -> None:
        async def attempt() -> None:
            source = await self._node.traversable()
            target = await self._sibling(directory).traversable()
            async with names.explaining_twins(self._context, target, new_name):
                await names.rename(self._context, source, name, target, new_name)

        await self._change(attempt, "rename", name, to=(directory, new_name))

    async def link(self, name: str, file: Node) -> None:
        async def attempt() -> None:
            directory = await self._node.traversable()
            linked = await self._sibling(file).visible()
            async with names.explaining_twins(self._context, directory, name):
                await names.link(self._context, linked, directory, name)

        await self._change(attempt, "link", name, to=(file, ""))

    async def set_attributes(
        self, changes: NewAttributes, resize: Callable[[], Awaitable[None]]
    ) -> None:
        resizes = [resize]

        async def resize_once() -> None:
            """Resize on the first attempt only, or a retry would cut off later writes."""
            if resizes:
                await resizes[0]()
                resizes.clear()

        async def attempt() -> None:
            await set_attributes(self._context, self._node.record, changes, resize_once)

        await self._change(attempt, "set", details=changes.in_words)

    async def set_xattr(self, name: bytes, value: bytes | None, must_exist: bool | None) -> None:
        async def attempt() -> None:
            file_access = await self._context.access_to(self._node.record)
            file_access.require(rights.WRITE_EA)
            await self._context.export.store.metadata.set_xattr(
                file_access.actor, file_access.resolved, name, value, must_exist
            )

        action = "remove xattr" if value is None else "set xattr"
        await self._change(attempt, action, details=lambda: {"name": name.decode(errors="replace")})

    async def _create(self, name: str, new: NewObject) -> tuple[ResolvedPath, Actor]:
        async def attempt() -> tuple[ResolvedPath, Actor]:
            directory = await self._node.traversable()
            async with names.explaining_twins(self._context, directory, name):
                return await create_object(self._context, directory, name, new), directory.actor

        return await self._change(attempt, "create", name, new.in_words)

    async def _change(
        self,
        attempt: Callable[[], Awaitable[T]],
        action: str,
        name: str = "",
        details: Callable[[], dict[str, str]] = dict,
        to: tuple[Node, str] | None = None,
    ) -> T:
        """Make a change to this file, or to an entry of it. The other arguments are for root's."""
        context = self._context
        if not context.is_administrator:
            return await retry_if_changed(attempt)
        words, path = details(), await path_of(context, self._node.record, name)
        if to:
            words["to"] = await path_of(context, self._sibling(to[0]).record, to[1])
        async with audited(context, action, path, words):
            return await retry_if_changed(attempt)

    def _sibling(self, other: Node) -> EditedNode:
        if not (isinstance(other, type(self._node)) and other.export_use == self._node.export_use):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other
