"""The read-only directories that lead from the root to the exports (RFC 8881 7.3)."""

from collections.abc import AsyncGenerator, Sequence
from typing import Protocol

from gateway.acl import nfs4, rights
from gateway.common.errors import Fault, FileError
from gateway.config.clients import Flavor
from gateway.config.schema import PRIVATE_VIEWS
from gateway.store.encoding import names
from gateway.view.exports import client_cache
from gateway.view.exports.client_cache import LastUsers
from gateway.view.exports.export import Export, pseudo_number
from gateway.view.exports.on_demand import OnDemandExports
from gateway.view.interface.caller import SHARED, Caller, uid_in
from gateway.view.interface.changes import AuthorizedOpen
from gateway.view.interface.node import (
    NOBODY,
    PRIVATE_FILE_SYSTEM,
    Access,
    DirEntry,
    Editor,
    Kind,
    Nfs4Acl,
    Node,
    SpaceUsage,
    Stat,
)

_ACL = Nfs4Acl(0, (nfs4.Nfs4Ace(nfs4.ALLOW, 0, rights.READ | rights.RUN, "EVERYONE@"),))


class PseudoTree(Protocol):
    """What the pseudo directories need of `Namespace`."""

    exports_set_at: int
    exports: Sequence[Export]
    last_users: LastUsers
    on_demand: OnDemandExports

    def root_of(self, export: Export, caller: Caller, view: int) -> Node: ...

    def at(self, caller: Caller, path: str, view: int) -> Node: ...

    def children(self, caller: Caller, path: str, view: int) -> list[str]: ...

    def flavors_below(self, caller: Caller, path: str, view: int) -> list[Flavor]: ...

    def pseudo_filehandle(self, path: str, view: int) -> bytes: ...


class ReadOnlyDirectory:
    """What is the same for every `Node` of a directory that the gateway makes up."""

    kind = Kind.DIRECTORY
    is_wrong_flavor = False

    def require_flavor(self) -> None:
        """Do nothing, since none is made for a wrong flavor."""

    async def access(self) -> Access:
        return Access(read=True, lookup=True)

    async def acl(self) -> Nfs4Acl:
        return _ACL

    async def statfs(self) -> SpaceUsage:
        return SpaceUsage(0, 0, 0)

    async def readlink(self) -> bytes:
        raise FileError(Fault.WRONG_TYPE)

    async def xattrs(self) -> dict[bytes, bytes]:
        return {}

    async def open(self, access: int, deny: int, is_reclaim: bool = False) -> AuthorizedOpen:
        raise FileError(Fault.IS_DIRECTORY)

    async def commit(self) -> bytes:
        raise FileError(Fault.IS_DIRECTORY)

    async def matches_create_verifier(self, verifier: bytes) -> bool:
        return False

    def editor(self) -> Editor:
        raise FileError(Fault.READ_ONLY)


class PseudoNode(ReadOnlyDirectory):
    """A directory of the pseudo file system.

    It shows a client only the names that lead to exports which it may mount, under any flavor.
    """

    export_use = None

    def __init__(self, namespace: PseudoTree, caller: Caller, path: str, view: int) -> None:
        self._namespace = namespace
        self._caller = caller
        self._path = path
        self._view = view
        self.filehandle = self.file_key = namespace.pseudo_filehandle(path, view)

    @property
    def flavors(self) -> list[Flavor]:
        return self._namespace.flavors_below(self._caller, self._path, self._view)

    async def stat(self) -> Stat:
        number = pseudo_number(self._path)
        since = self._namespace.exports_set_at
        stat = Stat(
            kind=self.kind, filehandle=self.filehandle, file_system=0, number=number,
            mounted_on=number, change=since, size=0, used=0, links=1, mode=0o555, uid=0, gid=0,
            created=since, accessed=since, modified=since, changed=since,
        )  # fmt: skip
        if self._view != SHARED:
            stat.file_system, stat.mode, uid = PRIVATE_FILE_SYSTEM, 0o500, uid_in(self._view)
            stat.uid = NOBODY if uid is None else uid
            # It shares a file system with files, whose numbers count up from 1.
            stat.number = stat.mounted_on = number ^ self._view | 2**31
        return stat

    async def lookup(self, name: str) -> Node:
        names.check(name)
        if name not in await self._names():
            raise FileError(Fault.NOT_FOUND)
        return self._namespace.at(self._caller, f"{self._path}/{name}", self._view)

    async def parent(self) -> Node:
        if self._path:
            return self._namespace.at(self._caller, self._path.rpartition("/")[0], self._view)
        if self._view == SHARED:
            raise FileError(Fault.NOT_FOUND)
        return self._namespace.at(self._caller, PRIVATE_VIEWS, SHARED)

    async def readdir(self, cookie: int, with_acls: bool) -> AsyncGenerator[list[DirEntry], None]:
        after = client_cache.position_in(cookie, client_cache.NO_TAG)
        for position, name in enumerate((await self._names())[after:], start=after + 1):
            try:
                stat = await (await self.lookup(name)).stat()
            except FileError:
                stat = None  # One export that is down or barred must not hide the others.
            yield [DirEntry(client_cache.make_cookie(position, client_cache.NO_TAG), name, stat)]

    async def _names(self) -> list[str]:
        return self._namespace.children(self._caller, self._path, self._view)
