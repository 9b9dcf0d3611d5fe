"""Putting the parts together."""

import contextlib
import socket
from collections.abc import AsyncIterator
from pathlib import Path

from gateway.admin.agent.stream import run_agent
from gateway.admin.server import serve_policy_and_admin
from gateway.cli.exports import Exports
from gateway.cli.reloading import RunningGateway, RunningPolicyService
from gateway.config.reloading import plan_of
from gateway.config.schema import Config
from gateway.database.opening import open_database
from gateway.database.sqlite import SqliteDatabase
from gateway.monitoring.gateway import MonitoredGateway
from gateway.monitoring.monitor import serve_monitoring
from gateway.monitoring.policy import MonitoredPolicyService
from gateway.nfs.context import ServerState
from gateway.nfs.failover import Failover
from gateway.nfs.keytab import load_keytab
from gateway.nfs.manager.client_reports import ClientReporter
from gateway.nfs.manager.state_manager import StateManager
from gateway.nfs.recovery.grace import GracePeriod
from gateway.nfs.recovery.instance import ServerInstances, StandaloneInstance
from gateway.nfs.server import serve_nfs
from gateway.policy.client.connection import connect_policy
from gateway.store.filehandles.format import FilehandleSigner
from gateway.view.interface.reports import Denials

# What looked like a removal may have been a move to a directory that nobody has listed yet.
_KEEP_REMOVED_SECONDS = 30 * 86400


@contextlib.asynccontextmanager
async def run_policy_service(config: Config, path: Path) -> AsyncIterator[RunningPolicyService]:
    monitored_at = config.monitoring.policy_listen or config.monitoring.listen
    async with (
        serve_monitoring(monitored_at, "policy") as monitor,
        open_database(config, "policy service") as database,
        serve_policy_and_admin(plan_of(config, runs_policy=True), database) as export_policies,
    ):
        with monitor.monitoring(MonitoredPolicyService(export_policies.service, database)):
            yield RunningPolicyService(path, config, export_policies)


@contextlib.asynccontextmanager
async def run_gateway(config: Config, path: Path) -> AsyncIterator[RunningGateway]:
    """Start a gateway's parts in order, and stop them in reverse.

    The NFS port opens last, so a client finds every export ready whose server is up.
    """
    kerberos = load_keytab(config)
    owner_domain = config.nfs.owner_domain or (kerberos.realm.lower() if kerberos else "")
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        monitor = await enter(serve_monitoring(config.monitoring.listen, "gateway"))
        database = await enter(open_database(config))
        secrets = await database.secrets()
        await database.forget_removed(_KEEP_REMOVED_SECONDS)
        signer = FilehandleSigner(secrets.handle_key)
        plan = plan_of(config, runs_policy=config.policy.connect is None)
        export_policies = None
        if config.policy.connect is None:
            rule_database = await enter(open_database(config, "policy service"))
            export_policies = await enter(serve_policy_and_admin(plan, rule_database))
        name = f"{socket.gethostname()}:{config.nfs.listen[0].port}"
        policy = await enter(connect_policy(config, name))
        cluster = None
        if config.database:
            from gateway.database.postgres.cluster import join_cluster

            cluster = await enter(join_cluster(config.database.url, name))
        state_manager = StateManager(config.nfs.lease_seconds)
        exports = Exports(database, signer, policy, cluster, state_manager, owner_domain)
        stack.push_async_callback(exports.close)
        async with exports.preparing(plan, known_down=policy.waiting) as commit:
            commit()
        namespace = exports.namespace
        instances: ServerInstances
        if cluster:
            instances = Failover(cluster, state_manager, namespace)
        else:
            assert isinstance(database, SqliteDatabase)
            grace = GracePeriod(database, await database.clients(), config.nfs.lease_seconds)
            instances = StandaloneInstance(grace)
        nfs = ServerState(namespace, state_manager, instances, Denials(), secrets.server_id)
        reporter = ClientReporter(nfs.state_manager)
        monitored = MonitoredGateway(nfs, policy, database)
        agent = await enter(
            run_agent(name, policy, namespace, reporter, nfs.denials, monitored.status)
        )
        server = await enter(serve_nfs(config.nfs, nfs, kerberos))
        with monitor.monitoring(monitored):
            yield RunningGateway(path, config, export_policies, exports, policy, agent, server)
        await server.drain()
        await exports.flush()
