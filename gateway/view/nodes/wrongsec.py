"""An export that is reached with a security flavor that it does not take (RFC 8881 2.6)."""

import logging
from collections.abc import Callable, Sequence
from typing import NoReturn

from gateway.common.errors import Fault, FileError
from gateway.common.text import RateLimitedLog
from gateway.config.clients import Flavor
from gateway.store.encoding import names
from gateway.view.interface.caller import Caller
from gateway.view.interface.node import Node

_warnings = RateLimitedLog(logging.getLogger(__name__))


class WrongSecNode:
    """A `Node` that answers SECINFO, and refuses all else with NFS4ERR_WRONGSEC.

    It has no reference to the store.
    """

    export_use = None
    is_wrong_flavor = True

    def __init__(
        self,
        caller: Caller,
        export: str,
        filehandle: bytes,
        flavors: Sequence[Flavor],
        mount_point: Callable[[], Node] | None,
    ) -> None:
        """Only the export's root has a `mount_point`."""
        self.filehandle = filehandle
        self.flavors = flavors
        self._caller = caller
        self._export = export
        self._mount_point = mount_point

    async def lookup(self, name: str) -> Node:
        """Return another such node for any name, so that nothing shows whether it exists."""
        names.check(name)
        return WrongSecNode(self._caller, self._export, b"", self.flavors, None)

    async def parent(self) -> Node:
        return self._mount_point() if self._mount_point else self

    def refuse(self, *_: object, **__: object) -> NoReturn:
        _warnings.warn(
            f"{self._caller.peer.address} used sec={self._caller.flavor} on {self._export}, "
            f"and was told to use sec={':'.join(self.flavors)}"
        )
        raise FileError(Fault.WRONG_FLAVOR)

    @property
    def file_key(self) -> NoReturn:
        self.refuse()

    @property
    def kind(self) -> NoReturn:
        self.refuse()

    stat = access = acl = statfs = readdir = readlink = xattrs = refuse
    require_flavor = open = commit = matches_create_verifier = editor = refuse
