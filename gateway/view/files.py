"""A file or directory of an export, as one caller sees it."""

import asyncio
import bisect
from collections.abc import AsyncGenerator, Callable

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.policy.values import Removal
from gateway.store.entries import Located
from gateway.view import opens, shared_cache
from gateway.view.editing import Editor, Grant
from gateway.view.file_editor import FileEditor
from gateway.view.gate import Gate, Reached, persistently
from gateway.view.node import Access, DirEntry, Kind, Nfs4Acl, Node, Stat, Usage

_BATCH = 256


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
        return self._store.handle(self.record)

    @property
    def kind(self) -> Kind:
        return self.record.kind

    async def stat(self) -> Stat:
        try:
            reached = await self.visible()
        except FileError as error:
            if error.fault not in (Fault.STALE, Fault.DENIED):
                raise
            return await opens.stat_if_held(self.gate, self.record, error)
        change = reached.located.entry.change
        if self.kind is Kind.DIRECTORY:
            version = await self._store.version(reached.located)
            reached = await self.visible()  # Starting to watch it may have shown newer times.
            change = hash((reached.located.entry.change, version, self._take_turn(reached)))
        entry, answers = reached.located.entry, reached.answers
        looks = await self._export.looks(answers, [entry.subject])
        return self._export.stat(entry, looks[entry.subject], change, answers.state.has_abe)

    async def access(self) -> Access:
        decision = (await self.gate.reach(self.record)).decision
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
        reached = await self.gate.reach(self.record)
        reached.require(rights.READ_CONTROL)
        return await self._export.acl(reached.answers, reached.located.entry.subject)

    async def usage(self) -> Usage:
        await self.visible()
        space = await self._store.space()
        return Usage(space.total, space.free, space.available)

    async def lookup(self, name: str) -> Node:
        directory = await self.passable()
        self._take_turn(directory)
        found = await directory.beside(await self._store.lookup(directory.located, name))
        await found.require_visible()
        return self.beside(found.located)

    async def parent(self) -> Node:
        if self.record is self._store.root_record:
            return self._mount_point()
        parent = (await self.passable()).located.parent
        assert parent
        return self.beside(parent)

    async def entries(self, cookie: int) -> AsyncGenerator[list[DirEntry], None]:
        directory = await self._directory()
        if not directory.decision.readable:
            raise FileError(Fault.DENIED)
        if not directory.decision.passable:
            return  # Mode r--: Samba can stat no entry, and so lists none.
        self._take_turn(directory)
        answers, identity = directory.answers, directory.identity
        varies = answers.state.has_abe
        tag = shared_cache.cookie_tag(identity.account_digest) if varies else shared_cache.NO_TAG
        after = shared_cache.position_in(cookie, tag)
        listing = await self._store.listing(directory.located)
        first = bisect.bisect_right(listing, after, key=lambda entry: entry.position)
        for start in range(first, len(listing), _BATCH):
            batch = listing[start : start + _BATCH]
            decisions = await answers.decisions(identity, (entry.subject for entry in batch))
            batch = [entry for entry in batch if decisions[entry.subject].listed]
            looks = await self._export.looks(answers, (entry.subject for entry in batch))
            entries = []
            for entry in batch:
                change = entry.change
                if entry.is_directory:
                    change = self._change_in_passing(directory.located.child(entry))
                stat = self._export.stat(entry, looks[entry.subject], change, varies)
                entries.append(
                    DirEntry(shared_cache.make_cookie(entry.position, tag), entry.name, stat)
                )
            yield entries
            await asyncio.sleep(0)  # A long run of hidden entries must not hold up other users.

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

    async def open(self, access: int, deny: int) -> Grant:
        return await opens.open_file(self.gate, self.record, access, deny)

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

    def _take_turn(self, directory: Reached) -> int:
        state = directory.answers.state
        if not state.has_abe:
            return 0
        # New groups or a new policy make a user somebody else, as far as listings go.
        user = directory.identity, state.epoch
        return self._export.turns.take(self.gate.caller.machine, self.record.number, user)

    def _change_in_passing(self, directory: Located) -> int:
        """What `stat` would say, without starting a watch or taking a turn."""
        turn = self._export.turns.current(self.gate.caller.machine, directory.record.number)
        return hash((directory.entry.change, self._store.cached_version(directory), turn))
