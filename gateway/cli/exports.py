"""Keeping a gateway's exports as the configuration has them."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass

from gateway.common.tasks import BackgroundTasks
from gateway.config.clients import ClientRule
from gateway.config.reloading import Plan
from gateway.config.schema import ExportConfig
from gateway.database.records import Database, SessionRecords
from gateway.nfs.manager.state_manager import StateManager
from gateway.policy.client.connection import PolicyClient
from gateway.smb.probe import silent_among
from gateway.smb.transport.tree import Target
from gateway.store.filehandles.format import FilehandleSigner
from gateway.store.opening import key_of, open_store
from gateway.store.readiness import try_out
from gateway.view.exports.export import Export
from gateway.view.exports.peers import with_addresses
from gateway.view.namespace import Namespace

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 6
# With more, none keeps the connection that it was tried on, as each costs Samba a process.
_FEW_EXPORTS = 8


@dataclass(eq=False)
class _Served:
    export: Export
    closer: contextlib.AsyncExitStack


class Exports:
    """Opens, changes and closes a gateway's exports, at start and at a reload."""

    def __init__(
        self,
        database: Database,
        signer: FilehandleSigner,
        policy: PolicyClient,
        cluster: SessionRecords | None,
        state_manager: StateManager,
        owner_domain: str,
    ) -> None:
        self.namespace = Namespace(signer, database)
        self._database = database
        self._signer = signer
        self._policy = policy
        self._cluster = cluster
        self._state_manager = state_manager
        self._owner_domain = owner_domain
        self._open: list[_Served] = []
        self._on_demand = self.namespace.on_demand
        self._tasks = BackgroundTasks()
        self._idling: asyncio.Task[None] | None = None

    @contextlib.asynccontextmanager
    async def preparing(
        self, plan: Plan, known_down: Collection[str] = ()
    ) -> AsyncIterator[Callable[[], None]]:
        """Try whatever is new, and yield the function that puts it into force.

        `known_down` are the paths of exports whose servers are not to be waited for again.
        """
        wanted: dict[Export, tuple[ExportConfig, list[ClientRule]]] = {}

        idle = plan.config.cache.idle_seconds

        def commit() -> None:
            for export, (config, rules) in wanted.items():
                for one in (export, *self._on_demand.below([export])):
                    one.configure(config, rules)
                export.store.connections.configure(config, plan.credentials[config.path], idle)
                export.store.readiness.retry_until_ready(config)
            self._idling = self._idling or self._tasks.start(self._keep_closing_idle(idle))
            self.namespace.set_exports(list(wanted))
            self._policy.expect(plan.config.export)

        try:
            kept = {key_of(export.config): export for export in self.namespace.exports}
            for config in plan.config.export:
                rules = [await with_addresses(rule) for rule in config.clients]
                export = kept.get(key_of(config)) or await self._add(plan, config, rules)
                wanted[export] = config, rules
            await self._reach(plan, {e: config for e, (config, _) in wanted.items()}, known_down)
            await self.namespace.peers.prepare_for(r for e in plan.config.export for r in e.clients)
            await self._flush(
                [e for e, (new, _) in wanted.items() if new.share.server != e.config.share.server]
            )
            yield commit
        finally:
            self.namespace.peers.set_rules(
                r for e in self.namespace.exports for r in e.client_rules
            )
            await self._retire([o for o in self._open if o.export not in self.namespace.exports])

    async def flush(self) -> None:
        await self._flush([served.export for served in self._open])

    async def close(self) -> None:
        await self._tasks.stop()
        await self._on_demand.close_below([served.export for served in self._open])
        while self._open:
            await self._open.pop().closer.aclose()

    async def _add(self, plan: Plan, config: ExportConfig, rules: list[ClientRule]) -> Export:
        closer = contextlib.AsyncExitStack()
        policy = self._policy
        store = await closer.enter_async_context(
            open_store(plan, config, self._database, self._signer, self._cluster)
        )
        export = Export(config, rules, store, policy, config.path, self._owner_domain)
        self._open.append(_Served(export, closer))
        return export

    async def _reach(
        self, plan: Plan, wanted: dict[Export, ExportConfig], known_down: Collection[str]
    ) -> None:
        untried = {}
        for export, config in wanted.items():
            target = Target.of(config, plan.credentials[config.path])
            is_new = (
                export not in self.namespace.exports or target != export.store.connections.target
            )
            if is_new and config.path not in known_down:
                untried[export] = target
        silent = await silent_among(target.server for target in untried.values())
        for export, target in untried.items():
            if target.server in silent:
                log.warning("%s must wait: %s does not answer", export.path, target.server)
            elif export in self.namespace.exports:
                await try_out(wanted[export], target)
            else:
                await export.store.readiness.try_now()
                if len(wanted) > _FEW_EXPORTS:
                    export.store.disconnect()

    async def _keep_closing_idle(self, idle_seconds: float) -> None:
        while True:
            await asyncio.sleep(idle_seconds / 10)
            await self._on_demand.close_idle(self.namespace.exports)

    async def _flush(self, exports: Collection[Export]) -> None:
        async def flush(export: Export) -> None:
            if failed := await export.store.open_files.flush_all(_FLUSH_SECONDS):
                log.warning("%d of the files of %s could not be flushed", failed, export.path)

        await asyncio.gather(*map(flush, (*exports, *self._on_demand.below(exports))))

    async def _retire(self, leaving: Collection[_Served]) -> None:
        """Close exports.

        Clients' state goes before the store, or its locks would be reported lost.
        """
        if not leaving:
            return
        exports = [served.export for served in leaving]
        await self._flush(exports)
        numbers = {one.store.number for one in (*exports, *self._on_demand.below(exports))}

        def is_theirs(file: bytes) -> bool:
            return self._signer.verify(file).export in numbers

        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(
                self._state_manager.revoker.close_unexported(is_theirs), _FLUSH_SECONDS
            )
        await self._on_demand.close_below(exports)
        for served in leaving:
            await served.closer.aclose()
            self._open.remove(served)
        # What calls in progress have opened since.
        await self._state_manager.revoker.close_unexported(is_theirs)
