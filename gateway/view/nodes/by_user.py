"""/by-user, where each user finds every export again, under filehandles of their own.

A client then holds separate inodes for each user, and has no cache to share between them.
"""

from collections.abc import AsyncGenerator
from dataclasses import replace

from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.config.schema import PRIVATE_VIEWS
from gateway.store.encoding import names
from gateway.view.interface.caller import SHARED, Caller, label_of, squash, view_of
from gateway.view.interface.node import PRIVATE_FILE_SYSTEM, Node, Stat
from gateway.view.nodes.pseudo import PseudoNode, PseudoTree


class ByUserNode(PseudoNode):
    """The directory /by-user, which lists only the caller's own private view."""

    def __init__(self, namespace: PseudoTree, caller: Caller) -> None:
        super().__init__(namespace, caller, PRIVATE_VIEWS, SHARED)

    async def stat(self) -> Stat:
        caller = self._caller
        stat = await super().stat()
        last_user = self._namespace.last_users.note(caller.machine, 0, label_of(caller.user))
        return replace(stat, file_system=PRIVATE_FILE_SYSTEM, change=last_user, uncacheable=True)

    async def lookup(self, name: str) -> Node:
        names.check(name)
        async for own_name, view in self._own_views():
            if own_name == name:
                return self._namespace.at(self._caller, "", view)
        # Never NOT_FOUND, which the client would cache for the user of that name too.
        raise FileError(Fault.DENIED)

    async def _names(self) -> list[str]:
        async for name, _ in self._own_views():
            return [name]
        return []

    async def _own_views(self) -> AsyncGenerator[tuple[str, int], None]:
        """Yield the caller's account name and view, as each export's server knows them."""
        outage = None
        for export in self._namespace.exports:
            options = export.nearest_options(self._caller)
            user = options and squash(self._caller.user, options)
            if not (options and user and self._caller.peer.has_port_for(options)):
                continue
            try:
                user_token = await export.policy().user_token(user)
            except UnavailableError as error:
                outage = error
                continue
            if not (user_token.is_anonymous or user_token.own.is_guest):
                yield user_token.account_name, view_of(user)
        if outage:
            raise outage
