"""Putting the parts together."""

import contextlib
import socket
from collections.abc import AsyncIterator, Sequence

from gateway.admin.agent.attendance import attend_admin_service
from gateway.admin.server import serve_policy_and_admin
from gateway.common.errors import UnavailableError
from gateway.common.tasks import Background
from gateway.config.schema import Config
from gateway.database.opening import open_database
from gateway.database.sqlite import SqliteDatabase
from gateway.monitoring.gateway import WatchedGateway
from gateway.monitoring.monitor import serve_monitoring
from gateway.monitoring.policy import WatchedPolicyService
from gateway.nfs.context import ServerState
from gateway.nfs.holdings import Holdings
from gateway.nfs.keytab import load_keytab
from gateway.nfs.lone_service import LoneService
from gateway.nfs.recovery import Recovery
from gateway.nfs.register import Register
from gateway.nfs.server import serve_nfs
from gateway.nfs.service import Services
from gateway.nfs.takeover import Takeovers
from gateway.policy.client import connect_policy
from gateway.smb.probe import silent_among
from gateway.store.handles import HandleSigner
from gateway.store.store import open_store
from gateway.view.caller import with_addresses
from gateway.view.export import Export
from gateway.view.namespace import Namespace, pseudo_number
from gateway.view.reports import Denials

# What looked like a removal may have been a move to a folder that nobody has listed yet.
_KEEP_REMOVED_SECONDS = 30 * 86400


@contextlib.asynccontextmanager
async def run_policy_service(config: Config) -> AsyncIterator[None]:
    watched_at = config.monitoring.policy_listen or config.monitoring.listen
    async with (
        serve_monitoring(watched_at, "policy") as monitor,
        open_database(config, "policy service") as database,
        serve_policy_and_admin(config, database) as policy,
    ):
        with monitor.watching(WatchedPolicyService(policy, database)):
            yield


@contextlib.asynccontextmanager
async def run_gateway(config: Config) -> AsyncIterator[None]:
    """The NFS port opens last, so a client finds every export ready whose server is up."""
    kerberos = load_keytab(config)
    owner_domain = config.nfs.owner_domain or (kerberos.realm.lower() if kerberos else "")
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        monitor = await enter(serve_monitoring(config.monitoring.listen, "gateway"))
        database = await enter(open_database(config))
        secrets = await database.secrets()
        await database.forget_removed(_KEEP_REMOVED_SECONDS)
        signer = HandleSigner(secrets.handle_key)
        if config.policy.connect is None:
            rulebook = await enter(open_database(config, "policy service"))
            await enter(serve_policy_and_admin(config, rulebook))
        policy = await enter(connect_policy(config))
        name, cluster = f"{socket.gethostname()}:{config.nfs.listen[0].port}", None
        if config.database:
            from gateway.database.postgres.cluster import join_cluster

            cluster = await enter(join_cluster(config.database.url, name))
        exports = []
        for export in config.export:
            rules = [await with_addresses(rule) for rule in export.clients]
            store = await enter(open_store(export, config.cache, database, signer, policy, cluster))
            number = pseudo_number(export.path)
            exports.append(Export(export, rules, store, policy, number, owner_domain))
        stack.push_async_callback((late := Background()).stop)
        await _reach_servers(config, exports, late)
        namespace = Namespace(exports, signer)
        holdings = Holdings(config.nfs.lease_seconds)
        services: Services
        if cluster:
            services = Takeovers(cluster, holdings, namespace)
        else:
            assert isinstance(database, SqliteDatabase)
            services = LoneService(
                config.nfs.lease_seconds, Recovery(database, await database.clients())
            )
        nfs = ServerState(namespace, holdings, services, Denials(), secrets.server_id)
        register, watched = Register(nfs.holdings), WatchedGateway(nfs, policy, database)
        await enter(
            attend_admin_service(name, policy, namespace, register, nfs.denials, watched.status)
        )
        await enter(serve_nfs(config.nfs, nfs, kerberos))
        stack.enter_context(monitor.watching(watched))
        yield


async def _reach_servers(config: Config, exports: Sequence[Export], late: Background) -> None:
    """One that the policy service has just found down is not waited for a second time."""
    servers = {}
    for keys, export in zip(config.export, exports, strict=True):
        with contextlib.suppress(UnavailableError):
            export.answers()
            servers[export] = keys.share.server
    silent = await silent_among(servers.values())
    for export in exports:
        if export in servers and servers[export] not in silent:
            await export.store.readiness.try_now()
        late.start(export.store.readiness.keep_trying())
