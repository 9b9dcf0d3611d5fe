"""An export with `per_user`, whose root holds each user's own folder under their name."""

from dataclasses import replace

from gateway.common.errors import Fault, FileError
from gateway.store.encoding import names
from gateway.view.exports.access import AccessContext
from gateway.view.interface.caller import label_of
from gateway.view.interface.node import Node, Stat
from gateway.view.nodes.pseudo import PseudoNode, PseudoTree


class HomesNode(PseudoNode):
    """That root. It lists only the caller's own folder, but anybody can look one up to mount it."""

    def __init__(self, namespace: PseudoTree, context: AccessContext) -> None:
        super().__init__(namespace, context.caller, context.export.path, context.view)
        self._context = context

    async def stat(self) -> Stat:
        stat, context = await super().stat(), self._context
        last_user = context.export.last_users.note(
            context.client_cache_key, 0, label_of(context.user)
        )
        return replace(stat, change=last_user, uncacheable=True)

    async def lookup(self, name: str) -> Node:
        names.check(name)
        export = self._context.export
        owner = await export.accounts.named(name)
        if owner is None or owner.name != name:  # The server would take another letter case too.
            raise FileError(Fault.NOT_FOUND)
        home = await self._namespace.on_demand.home(export, owner)
        return self._namespace.root_of(home, self._caller, self._view)

    async def _names(self) -> list[str]:
        export, user = self._context.export, self._context.user
        sids = (await export.policy().user_token(user)).own.user_sids if user else ()
        owner = await export.accounts.with_sid(sids[0]) if sids else None
        return [owner.name] if owner else []
