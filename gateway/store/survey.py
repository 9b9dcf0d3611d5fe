"""Asking the server about a directory's entries."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

from gateway.common.errors import Fault, FileError
from gateway.common.tasks import ahead, map_concurrently
from gateway.smb import files
from gateway.smb.files import Inspection
from gateway.smb.link import Link
from gateway.smb.status import SmbError
from gateway.smb.tree import Tree
from gateway.store import names
from gateway.store.entries import Located
from gateway.store.errors import translated
from gateway.store.folder import Folder

# None: there is no such name.
Answer = Inspection | FileError | None

# Enough to keep the server busy, and few enough that other users' requests are not held up.
_NAMES_IN_FLIGHT = 48
_NAMES_IN_A_COMPOUND = 8
_AMPLE_CREDITS = 128
_LARGE_FOLDER = 256


class Surveyor:
    def __init__(self, link: Link, second_link: Link) -> None:
        self._link = link
        self._second_link = second_link

    async def some(
        self, directory: Located, wanted: Sequence[str], known: Folder
    ) -> dict[str, Answer]:
        answers = await map_concurrently(
            lambda name: self._ask(directory, name, known), wanted, _NAMES_IN_FLIGHT
        )
        return dict(zip(wanted, answers, strict=True))

    async def all(
        self, directory: Located
    ) -> AsyncGenerator[tuple[dict[str, Answer], float], None]:
        """A batch at a time, each with the time at which it was asked for."""
        async with aclosing(ahead(self._names_in(directory))) as batches:
            async for listed in batches:
                asked_at = time.monotonic()
                with translated(directory.path):
                    answers = await self._inspect_listed(directory, listed)
                yield answers, asked_at

    async def _names_in(self, directory: Located) -> AsyncGenerator[list[str], None]:
        with translated(directory.path):
            opened, info = await files.open_directory(await self._link.tree(), directory.path)
            try:
                _require_same(directory, info.file_id)
                async for batch in files.list_names(opened):
                    yield list(filter(None, map(names.from_smb, batch)))
            finally:
                await opened.close()

    async def _inspect_listed(self, directory: Located, listed: list[str]) -> dict[str, Answer]:
        trees = [await self._link.tree()]
        if len(listed) > _LARGE_FOLDER:  # Samba serves each connection with one process.
            with suppress(SmbError):
                trees.append(await self._second_link.tree())
        is_ample = all(tree.connection.credits >= _AMPLE_CREDITS for tree in trees)
        size = _NAMES_IN_A_COMPOUND if is_ample else 1
        groups = (listed[start : start + size] for start in range(0, len(listed), size))
        answers: dict[str, Answer] = {}

        async def work_on(tree: Tree) -> None:
            for group in groups:
                paths = [names.join(directory.path, name) for name in group]
                for name, seen in zip(group, await files.inspect_several(tree, paths), strict=True):
                    answers[name] = (
                        _usable(directory, seen) if seen else await self._inspect(directory, name)
                    )

        workers = trees * min(_NAMES_IN_FLIGHT // size, len(listed) // size + 1)
        await map_concurrently(work_on, workers, len(workers))
        return answers

    async def _ask(self, directory: Located, name: str, known: Folder) -> Answer:
        """The server would open another case of the name or an alias too, so see what it lists.

        There is no need where the folder's watch shows that the same file has kept the name.
        """
        answer = await self._inspect(directory, name)
        if answer is None:
            return None
        if isinstance(answer, Inspection) and known.has_kept(name, answer.info.file_id):
            return answer
        return answer if await self._is_listed(directory, name) else None

    async def _is_listed(self, directory: Located, name: str) -> bool:
        smb_name = names.to_smb(name)
        try:
            with translated(directory.path):
                info, listed = await files.find(await self._link.tree(), directory.path, smb_name)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return False
        _require_same(directory, info.file_id)
        return any(item.name == smb_name for item in listed)

    async def _inspect(self, directory: Located, name: str) -> Answer:
        path = names.join(directory.path, name)
        try:
            with translated(path):
                return _usable(directory, await files.inspect(await self._link.tree(), path))
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                raise
            # One entry that cannot be opened must not spoil its whole directory.
            return None if error.fault is Fault.NOT_FOUND else error


def _usable(directory: Located, seen: Inspection) -> Inspection | None:
    file_id = seen.info.file_id
    # A symlink on the server's disk can lead back up, and NFS has no way to show a loop.
    loops = seen.info.is_directory and any(
        step.entry.info.file_id == file_id for step in directory.lineage()
    )
    return seen if file_id and not loops else None


def _require_same(directory: Located, file_id: int) -> None:
    if file_id != directory.entry.info.file_id:
        raise FileError(Fault.NOT_FOUND, "another directory has taken its place")
