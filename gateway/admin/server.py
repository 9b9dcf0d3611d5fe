"""Running the policy service and the admin service, at one address."""

import contextlib
from collections.abc import AsyncIterator
from functools import partial

from gateway.admin.audit import Audit
from gateway.admin.gateways import GatewayRegistry
from gateway.admin.handlers.rules import RuleAdmin
from gateway.admin.handlers.status import StatusAdmin
from gateway.admin.service import AdminService
from gateway.api.admin_pb2_grpc import add_AdminServiceServicer_to_server
from gateway.api.gateway_pb2_grpc import add_GatewayServiceServicer_to_server
from gateway.api.policy_pb2_grpc import add_PolicyServiceServicer_to_server
from gateway.config.reloading import Plan
from gateway.database.records import RuleRecords
from gateway.grpc_support.server import serve_grpc
from gateway.policy.server.exports import ExportPolicies
from gateway.policy.server.rule_store import RuleStore
from gateway.policy.server.service import PolicyService


@contextlib.asynccontextmanager
async def serve_policy_and_admin(
    plan: Plan, database: RuleRecords
) -> AsyncIterator[ExportPolicies]:
    config = plan.config
    policy = PolicyService()
    async with contextlib.AsyncExitStack() as stack:
        exports = ExportPolicies(policy, lambda: database.outage)
        stack.push_async_callback(exports.close)
        async with exports.preparing(plan) as commit:
            commit()
        rule_store = RuleStore(database, policy.set_rules)
        stack.enter_context(database.following_rules(rule_store.load))
        await rule_store.load()  # Before anything is decided.
        audit = Audit(config.state_dir / "audit", config.audit.max_bytes)
        stack.callback(audit.close)
        gateways = GatewayRegistry(audit)
        rules = RuleAdmin(policy, rule_store, gateways, audit)
        status = StatusAdmin(policy, gateways, database, config.database)
        admin = AdminService(policy, rules, gateways, audit, status)
        services = {
            "abegate.v1.PolicyService": partial(add_PolicyServiceServicer_to_server, policy),
            "abegate.v1.GatewayService": partial(add_GatewayServiceServicer_to_server, gateways),
            "abegate.v1.AdminService": partial(add_AdminServiceServicer_to_server, admin),
        }
        await stack.enter_async_context(serve_grpc(config, services, audit.refused))
        rules.tasks.start(rules.keep_following())
        stack.push_async_callback(rules.tasks.stop)
        yield exports
