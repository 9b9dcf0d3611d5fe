"""Changing a file or directory of an export, as one caller."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.store.entries import Located
from gateway.view import changing, creating, naming, opens
from gateway.view.doubts import Doubt
from gateway.view.editing import Changes, Grant, NewObject
from gateway.view.gate import persistently
from gateway.view.node import Node

if TYPE_CHECKING:
    from gateway.view.files import FileNode


class FileEditor:
    def __init__(self, node: "FileNode") -> None:
        node.gate.require_writable()
        self._node = node
        self._gate = node.gate

    async def make(self, name: str, new: NewObject) -> Node:
        return self._node.beside(await self._create(name, new))

    async def make_and_open(
        self, name: str, new: NewObject, access: int, deny: int
    ) -> tuple[Node, Grant]:
        located = await self._create(name, new)
        try:
            grant = await opens.open_new(self._gate, located, access, deny)
        except FileError as error:
            if error.fault in (Fault.UNAVAILABLE, Fault.CHANGED):
                # It stays for the retry, as removing it would fail too.
                assert located.parent
                key, info = self._gate.key_of(located.parent, name), located.entry.info
                self._gate.export.doubts.note(key, Doubt(new, birth=(info.file_id, info.created)))
            elif error.fault is not Fault.BUSY:  # Or else an SMB user is at work in it already.
                with suppress(FileError):
                    await self._gate.export.store.editor.remove(located)
            raise
        return self._node.beside(located), grant

    async def remove(self, name: str) -> None:
        async def attempt() -> None:
            await naming.remove(self._gate, await self._node.passable(), name)

        await persistently(attempt)

    async def rename(self, name: str, directory: Node, new_name: str) -> None:
        async def attempt() -> None:
            source, target = await self._node.passable(), await self._sibling(directory).passable()
            await naming.rename(self._gate, source, name, target, new_name)

        await persistently(attempt)

    async def link(self, name: str, file: Node) -> None:
        async def attempt() -> None:
            directory, linked = await self._node.passable(), await self._sibling(file).visible()
            await naming.link(self._gate, linked, directory, name)

        await persistently(attempt)

    async def change(self, changes: Changes, resize: Callable[[], Awaitable[None]]) -> None:
        resizes = [resize]

        async def resize_once() -> None:
            """A second time would cut off what has been written since the first."""
            if resizes:
                await resizes[0]()
                resizes.clear()

        async def attempt() -> None:
            reached = await opens.reach_even_unlinked(self._gate, self._node.record)
            await changing.change(self._gate, reached, changes, resize_once)

        await persistently(attempt)

    async def set_xattr(self, name: bytes, value: bytes | None, must_exist: bool | None) -> None:
        async def attempt() -> None:
            reached = await self._gate.reach(self._node.record)
            reached.require(rights.WRITE_EA)
            await self._gate.export.store.metadata.set_xattr(
                reached.located, name, value, must_exist
            )

        await persistently(attempt)

    async def _create(self, name: str, new: NewObject) -> Located:
        async def attempt() -> Located:
            return await creating.create(self._gate, await self._node.passable(), name, new)

        return await persistently(attempt)

    def _sibling(self, other: Node) -> "FileNode":
        if not (isinstance(other, type(self._node)) and other.visit == self._node.visit):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other
