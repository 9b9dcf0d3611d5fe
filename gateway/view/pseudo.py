"""The read-only folders that lead from the root to the exports (RFC 8881 7.3)."""

from collections.abc import AsyncGenerator
from typing import TYPE_CHECKING

from gateway.acl import nfs4, rights
from gateway.common.errors import Fault, FileError
from gateway.store import names
from gateway.view import shared_cache
from gateway.view.caller import Caller
from gateway.view.editing import Editor, Grant
from gateway.view.node import Access, DirEntry, Kind, Nfs4Acl, Node, Stat, Usage

if TYPE_CHECKING:
    from gateway.view.namespace import Namespace

_ACL = Nfs4Acl(0, (nfs4.Nfs4Ace(nfs4.ALLOW, 0, rights.READ | rights.RUN, "EVERYONE@"),))


class PseudoNode:
    """It shows a client only the ways to exports that the client may mount."""

    kind = Kind.DIRECTORY

    def __init__(self, namespace: "Namespace", caller: Caller, path: str) -> None:
        self._namespace = namespace
        self._caller = caller
        self._path = path
        self._children = namespace.children(caller.peer, path)
        self.handle = namespace.pseudo_handle(path)

    async def stat(self) -> Stat:
        number, started = self._namespace.pseudo_number(self._path), self._namespace.started
        return Stat(
            kind=self.kind, handle=self.handle, file_system=0, number=number, mounted_on=number,
            change=started, size=0, used=0, links=1, mode=0o555, uid=0, gid=0,
            created=started, accessed=started, modified=started, changed=started,
        )  # fmt: skip

    async def access(self) -> Access:
        return Access(read=True, lookup=True)

    async def acl(self) -> Nfs4Acl:
        return _ACL

    async def usage(self) -> Usage:
        return Usage(0, 0, 0)

    async def lookup(self, name: str) -> Node:
        names.check(name)
        if name not in self._children:
            raise FileError(Fault.NOT_FOUND)
        return self._namespace.at(self._caller, f"{self._path}/{name}")

    async def parent(self) -> Node:
        if not self._path:
            raise FileError(Fault.NOT_FOUND)
        return self._namespace.at(self._caller, self._path.rpartition("/")[0])

    async def entries(self, cookie: int) -> AsyncGenerator[list[DirEntry], None]:
        after = shared_cache.position_in(cookie, shared_cache.NO_TAG)
        for position, name in enumerate(self._children[after:], start=after + 1):
            try:
                stat = await (await self.lookup(name)).stat()
            except FileError:
                stat = None  # One export that is down must not hide the others.
            yield [DirEntry(shared_cache.make_cookie(position, shared_cache.NO_TAG), name, stat)]

    async def read_link(self) -> bytes:
        raise FileError(Fault.WRONG_TYPE)

    async def xattrs(self) -> dict[bytes, bytes]:
        return {}

    async def open(self, access: int, deny: int) -> Grant:
        raise FileError(Fault.IS_DIRECTORY)

    async def commit(self) -> bytes:
        raise FileError(Fault.IS_DIRECTORY)

    async def was_made_with(self, verifier: bytes) -> bool:
        return False

    def editor(self) -> Editor:
        raise FileError(Fault.READ_ONLY)
