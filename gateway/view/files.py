"""A file or directory of an export, as one caller sees it."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.config.clients import Flavor
from gateway.database.records import FileRecord
from gateway.policy.values import Removal
from gateway.store.entries import Located
from gateway.view import listing, opens
from gateway.view.caller import SHARED, flavors_in, label_of
from gateway.view.editing import Editor, Grant
from gateway.view.file_editor import FileEditor
from gateway.view.gate import Gate, Reached, is_uncacheable_by_policy, persistently, scope_in
from gateway.view.node import Access, DirEntry, Kind, Nfs4Acl, Node, Stat, Usage
from gateway.view.reports import Visit


class FileNode:
    def __init__(self, gate: Gate, record: FileRecord, mount_point: Callable[[], Node]) -> None:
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
    def visit(self) -> Visit:
        return Visit(self._export.path, self.gate.view != SHARED, label_of(self.gate.user))

    @property
    def flavors(self) -> list[Flavor]:
        return flavors_in(self.gate.view, self._export.flavors_for(self.gate.caller.peer))

    async def stat(self) -> Stat:
        try:
            reached = await self.visible()
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                return await opens.stat_in_outage(self.gate, self.record, error)
            if error.fault not in (Fault.STALE, Fault.DENIED):
                raise
            return await opens.stat_if_held(self.gate, self.record, error)
        if self.kind is Kind.DIRECTORY:
            version = await self._version(reached)
            reached = await self.visible()  # Starting to watch it may have shown newer times.
        located, answers = reached.located, reached.answers
        by_policy = is_uncacheable_by_policy(answers, located)
        stat = await self._export.describe(answers, located.entry, by_policy, self.gate.view)
        if self.kind is Kind.DIRECTORY:
            stat.change = listing.change_of(stat, answers, version, self._take_turn(reached))
        else:
            opens.note_shown(self.gate, self.record, stat, by_policy)
        return stat

    async def access(self) -> Access:
        decision = (await opens.reach_even_unlinked(self.gate, self.record)).decision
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
        reached = await opens.reach_even_unlinked(self.gate, self.record)
        reached.require(rights.READ_CONTROL)
        appearance = self._export.appearance(reached.answers)
        return await appearance.acl(reached.answers, reached.located.entry.subject)

    async def usage(self) -> Usage:
        await self.visible()
        space = await self._store.space()
        return Usage(space.total, space.free, space.available)

    async def lookup(self, name: str) -> Node:
        async def attempt() -> Node:
            directory = await self.passable()
            self._take_turn(directory)
            found = await directory.beside(await self._store.lookup(directory.located, name))
            await found.require_visible()
            return self.beside(found.located)

        return await persistently(attempt)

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
            batches = listing.entries(self.gate, directory, cookie, with_acls)
            return await anext(batches, []), batches  # Only the first needs the SMB server.

        first, rest = await persistently(attempt)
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

        return await persistently(attempt)

    async def open(self, access: int, deny: int, was_open: bool = False) -> Grant:
        return await opens.open_file(self.gate, self.record, access, deny, was_open)

    async def commit(self) -> bytes:
        """It reveals and changes nothing, and the writer's rights may be gone by now."""
        return await self._store.opens.commit(self.record)

    async def was_made_with(self, verifier: bytes) -> bool:
        return (
            self.record.marks.verifier == verifier.hex() and (await self.visible()).decision.owned
        )

    def editor(self) -> Editor:
        return FileEditor(self)

    async def visible(self) -> Reached:
        reached = await self.gate.reach(self.record)
        await reached.require_visible()
        return reached

    async def _directory(self) -> Reached:
        if self.kind is not Kind.DIRECTORY:
            raise FileError(Fault.SYMLINK if self.kind is Kind.SYMLINK else Fault.NOT_DIRECTORY)
        return await self.gate.reach(self.record)

    async def passable(self) -> Reached:
        directory = await self._directory()
        if not directory.decision.passable:
            raise FileError(Fault.DENIED)
        return directory

    def beside(self, located: Located) -> Node:
        return FileNode(self.gate, located.record, self._mount_point)

    async def _version(self, directory: Reached) -> int:
        try:
            return await self._store.version(directory.located)
        except FileError as error:
            if error.fault is not Fault.CHANGED:
                raise
            return await self._store.version((await self.visible()).located)

    def _take_turn(self, directory: Reached) -> int:
        if not scope_in(directory.answers, directory.located).listings_vary:
            return 0
        # New groups make a user somebody else, as far as listings go.
        return self._export.turns.take(self.gate.cache, self.record.number, directory.identity)
