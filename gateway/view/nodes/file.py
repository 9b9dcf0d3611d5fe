"""A file or directory of an export, as one caller sees it."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.config.clients import Flavor
from gateway.database.records import FileRecord
from gateway.policy.model.values import Removal
from gateway.store.entries import ResolvedPath
from gateway.view.exports import client_cache
from gateway.view.exports.access import (
    AccessContext,
    FileAccess,
    is_uncacheable_by_policy,
    scope_in,
)
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.interface.caller import SHARED, flavors_in, label_of
from gateway.view.interface.changes import AuthorizedOpen, NewAttributes, NewObject
from gateway.view.interface.node import (
    Access,
    DirEntry,
    Editor,
    Kind,
    Nfs4Acl,
    Node,
    SpaceUsage,
    Stat,
)
from gateway.view.interface.reports import ExportUse
from gateway.view.operations import names
from gateway.view.operations.create import create_object
from gateway.view.operations.open import (
    access_even_if_unlinked,
    open_file,
    open_new,
    remember_stat,
    stat_if_open,
    stat_in_outage,
)
from gateway.view.operations.readdir import read_directory
from gateway.view.operations.setattr import set_attributes


class FileNode:
    is_wrong_flavor = False

    def __init__(
        self, gate: AccessContext, record: FileRecord, mount_point: Callable[[], Node]
    ) -> None:
        """`mount_point` gives the pseudo folder that holds the export."""
        self.gate = gate
        self._export = gate.export
        self._store = gate.export.store
        self.record = record
        self._mount_point = mount_point

    @property
    def handle(self) -> bytes:
        return self._store.handle(self.record, self.gate.view)

    @property
    def file(self) -> bytes:
        return self._store.handle(self.record)

    @property
    def kind(self) -> Kind:
        return self.record.kind

    @property
    def visit(self) -> ExportUse:
        return ExportUse(self._export.path, self.gate.view != SHARED, label_of(self.gate.user))

    @property
    def flavors(self) -> list[Flavor]:
        return flavors_in(self.gate.view, self._export.flavors_for(self.gate.caller.peer))

    def require_flavor(self) -> None:
        """There is no `Gate` for a flavor that the export does not take."""

    async def stat(self) -> Stat:
        try:
            reached = await self.visible()
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                return await stat_in_outage(self.gate, self.record, error)
            if error.fault not in (Fault.STALE, Fault.DENIED):
                raise
            return await stat_if_open(self.gate, self.record, error)
        if self.kind is Kind.DIRECTORY:
            version = await self._version(reached)
            reached = await self.visible()  # Starting to watch it may have shown newer times.
        located, answers = reached.located, reached.answers
        by_policy = is_uncacheable_by_policy(answers, located)
        stat = await self._export.describe(answers, located.entry, by_policy, self.gate.view)
        if self.kind is Kind.DIRECTORY:
            stat.change = client_cache.directory_change_attribute(
                stat, answers, version, self._take_turn(reached)
            )
        else:
            remember_stat(self.gate, self.record, stat, by_policy)
        return stat

    async def access(self) -> Access:
        decision = (await access_even_if_unlinked(self.gate, self.record)).decision
        is_directory, may_change = self.kind is Kind.DIRECTORY, self.gate.options.writable
        # Running a program means reading it, so the right to execute is not enough.
        may_run = (
            decision.readable and decision.holds(rights.EXECUTE) and self.record.marks.execute != 0
        )
        may_add_folders = decision.passable and decision.holds(rights.APPEND_DATA)
        may_write = may_change and (decision.writable or may_add_folders)
        return Access(
            read=decision.readable,
            lookup=decision.passable,
            execute=may_run and not is_directory,
            modify=may_write,
            extend=may_write,
            # Whether a given entry may go can depend on its own ACL too.
            delete=may_change
            and (decision.removal == Removal.ALL or (may_write and bool(decision.removal))),
            read_xattrs=decision.holds(rights.READ_EA),
            write_xattrs=may_change and decision.holds(rights.WRITE_EA),
        )

    async def acl(self) -> Nfs4Acl:
        reached = await access_even_if_unlinked(self.gate, self.record)
        reached.require(rights.READ_CONTROL)
        appearance = self._export.appearance(reached.answers)
        return await appearance.acl(reached.answers, reached.located.entry.subject)

    async def usage(self) -> SpaceUsage:
        await self.visible()
        space = await self._store.space()
        return SpaceUsage(space.total, space.free, space.available)

    async def lookup(self, name: str) -> Node:
        async def attempt() -> Node:
            directory = await self.passable()
            self._take_turn(directory)
            found = await directory.beside(await self._store.lookup(directory.located, name))
            await found.require_visible()
            return self.beside(found.located)

        return await retry_if_changed(attempt)

    async def parent(self) -> Node:
        if self.record is self._store.root_record:
            return self._mount_point()
        parent = (await self.passable()).located.parent
        assert parent
        return self.beside(parent)

    async def entries(self, cookie: int, with_acls: bool) -> AsyncGenerator[list[DirEntry], None]:
        async def attempt() -> tuple[list[DirEntry], AsyncGenerator[list[DirEntry], None]]:
            directory = await self._directory()
            self._take_turn(directory)
            batches = read_directory(self.gate, directory, cookie, with_acls)
            return await anext(batches, []), batches  # Only the first needs the SMB server.

        first, rest = await retry_if_changed(attempt)
        async with aclosing(rest):
            yield first
            async for batch in rest:
                yield batch

    async def read_link(self) -> bytes:
        if self.kind is not Kind.SYMLINK:
            raise FileError(Fault.WRONG_TYPE)
        reached = await self.gate.reach(self.record)
        if not reached.decision.readable:  # The target is the content of a file on the server.
            raise FileError(Fault.DENIED)
        return reached.located.entry.target

    async def xattrs(self) -> dict[bytes, bytes]:
        async def attempt() -> dict[bytes, bytes]:
            reached = await self.gate.reach(self.record)
            reached.require(rights.READ_EA)
            return await self._store.metadata.xattrs(reached.located)

        return await retry_if_changed(attempt)

    async def open(self, access: int, deny: int, was_open: bool = False) -> AuthorizedOpen:
        return await open_file(self.gate, self.record, access, deny, was_open)

    async def commit(self) -> bytes:
        """It reveals and changes nothing, and the writer's rights may be gone by now."""
        return await self._store.opens.commit(self.record)

    async def was_made_with(self, verifier: bytes) -> bool:
        return (
            self.record.marks.verifier == verifier.hex() and (await self.visible()).decision.owned
        )

    def editor(self) -> Editor:
        return FileEditor(self)

    async def visible(self) -> FileAccess:
        reached = await self.gate.reach(self.record)
        await reached.require_visible()
        return reached

    async def _directory(self) -> FileAccess:
        if self.kind is not Kind.DIRECTORY:
            raise FileError(Fault.SYMLINK if self.kind is Kind.SYMLINK else Fault.NOT_DIRECTORY)
        return await self.gate.reach(self.record)

    async def passable(self) -> FileAccess:
        directory = await self._directory()
        if not directory.decision.passable:
            raise FileError(Fault.DENIED)
        return directory

    def beside(self, located: ResolvedPath) -> Node:
        return FileNode(self.gate, located.record, self._mount_point)

    async def _version(self, directory: FileAccess) -> int:
        try:
            return await self._store.version(directory.located)
        except FileError as error:
            if error.fault is not Fault.CHANGED:
                raise
            return await self._store.version((await self.visible()).located)

    def _take_turn(self, directory: FileAccess) -> int:
        if not scope_in(directory.answers, directory.located).listings_vary:
            return 0
        # New groups make a user somebody else, as far as listings go.
        return self._export.turns.take(self.gate.cache, self.record.number, directory.identity)


class FileEditor:
    def __init__(self, node: FileNode) -> None:
        node.gate.require_writable()
        self._node = node
        self._gate = node.gate

    async def make(self, name: str, new: NewObject) -> Node:
        return self._node.beside(await self._create(name, new))

    async def make_and_open(
        self, name: str, new: NewObject, access: int, deny: int
    ) -> tuple[Node, AuthorizedOpen]:
        located = await self._create(name, new)
        try:
            grant = await open_new(self._gate, located, access, deny)
        except FileError as error:
            if error.fault in (Fault.UNAVAILABLE, Fault.CHANGED):
                # It stays for the retry, as removing it would fail too.
                assert located.parent
                key, info = self._gate.key_of(located.parent, name), located.entry.info
                self._gate.export.doubts.note(
                    key, InDoubtRequest(new, birth=(info.file_id, info.created))
                )
            elif error.fault is not Fault.BUSY:  # Or else an SMB user is at work in it already.
                with suppress(FileError):
                    await self._gate.export.store.editor.remove(located)
            raise
        return self._node.beside(located), grant

    async def remove(self, name: str) -> None:
        async def attempt() -> None:
            await names.remove(self._gate, await self._node.passable(), name)

        await retry_if_changed(attempt)

    async def rename(self, name: str, directory: Node, new_name: str) -> None:
        async def attempt() -> None:
            source, target = await self._node.passable(), await self._sibling(directory).passable()
            await names.rename(self._gate, source, name, target, new_name)

        await retry_if_changed(attempt)

    async def link(self, name: str, file: Node) -> None:
        async def attempt() -> None:
            directory, linked = await self._node.passable(), await self._sibling(file).visible()
            await names.link(self._gate, linked, directory, name)

        await retry_if_changed(attempt)

    async def change(self, changes: NewAttributes, resize: Callable[[], Awaitable[None]]) -> None:
        resizes = [resize]

        async def resize_once() -> None:
            """A second time would cut off what has been written since the first."""
            if resizes:
                await resizes[0]()
                resizes.clear()

        async def attempt() -> None:
            reached = await access_even_if_unlinked(self._gate, self._node.record)
            await set_attributes(self._gate, reached, changes, resize_once)

        await retry_if_changed(attempt)

    async def set_xattr(self, name: bytes, value: bytes | None, must_exist: bool | None) -> None:
        async def attempt() -> None:
            reached = await self._gate.reach(self._node.record)
            reached.require(rights.WRITE_EA)
            await self._gate.export.store.metadata.set_xattr(
                reached.located, name, value, must_exist
            )

        await retry_if_changed(attempt)

    async def _create(self, name: str, new: NewObject) -> ResolvedPath:
        async def attempt() -> ResolvedPath:
            return await create_object(self._gate, await self._node.passable(), name, new)

        return await retry_if_changed(attempt)

    def _sibling(self, other: Node) -> FileNode:
        if not (isinstance(other, type(self._node)) and other.visit == self._node.visit):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other
