"""Asking the server about a directory's entries."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from functools import partial

from gateway.common.errors import Fault, FileError
from gateway.common.tasks import ahead, map_concurrently
from gateway.smb import files
from gateway.smb.dfs import may_be_link
from gateway.smb.files import Inspection
from gateway.smb.link import Link
from gateway.smb.status import SmbError
from gateway.store import dfs, names
from gateway.store.entries import Located
from gateway.store.errors import translated
from gateway.store.folder import Folder

# None: there is no such name.
Answer = Inspection | FileError | None

# Enough to keep the server busy, and few enough that other users' requests are not held up.
_NAMES_IN_FLIGHT = 48
_NAMES_IN_A_COMPOUND = 8
_MANY = 256


class Surveyor:
    def __init__(self, link: Link, bulk_links: Sequence[Link]) -> None:
        """Samba serves each connection with one process, so `bulk_links` share a large folder."""
        self._link = link
        self._bulk_links = bulk_links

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
        # All names are fetched at once, since the open directory blocks renames above it.
        async with aclosing(ahead(self._names_in(directory), 0)) as batches:
            async for listed in batches:
                asked_at = time.monotonic()
                answers = await self._in_bulk(directory, listed) if len(listed) > _MANY else {}
                rest = [name for name in listed if name not in answers]
                found = await map_concurrently(
                    partial(self._inspect, directory), rest, _NAMES_IN_FLIGHT
                )
                answers.update(zip(rest, found, strict=True))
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

    async def _in_bulk(self, directory: Located, listed: list[str]) -> dict[str, Answer]:
        """As many as can be had so.

        A file under a batch oplock makes Samba 4.17 garble such a compound's reply, which costs
        the connection. That is why these connections carry nothing else.
        """
        size, answers = _NAMES_IN_A_COMPOUND, dict[str, Answer]()
        groups = (listed[start : start + size] for start in range(0, len(listed), size))

        async def work_on(link: Link) -> None:
            with suppress(SmbError):
                for group in groups:
                    paths = [names.join(directory.path, name) for name in group]
                    found = await files.inspect_several(await link.tree(), paths)
                    for name, seen in zip(group, found, strict=True):
                        if seen and not may_be_link(seen.info):
                            answers[name] = _usable(directory, seen)

        workers = [*self._bulk_links] * (_NAMES_IN_FLIGHT // size)
        await map_concurrently(work_on, workers, len(workers))
        return answers

    async def _ask(self, directory: Located, name: str, known: Folder) -> Answer:
        """The server would open another case of the name or an alias too, so see what it lists.

        There is no need where that has just been done.
        """
        answer = await self._inspect(directory, name)
        if answer is None:
            return None
        if isinstance(answer, Inspection) and known.is_spelt_so(name, answer.info.file_id):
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
                return _usable(directory, await dfs.inspect(await self._link.tree(), path))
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
