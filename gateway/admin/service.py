"""The gRPC methods of the admin service. admin.proto describes them."""

import asyncio
from collections.abc import AsyncIterator

from gateway.admin.audit import Audit
from gateway.admin.gateways import GatewayRegistry
from gateway.admin.handlers.access import AccessAdmin
from gateway.admin.handlers.metadata import MetadataAdmin
from gateway.admin.handlers.rules import RuleAdmin
from gateway.admin.handlers.status import StatusAdmin
from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceServicer
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.common.messages import plain
from gateway.grpc_support.interceptor import CallContext, invalid, not_found
from gateway.policy.server.service import PolicyService


class AdminService(AdminServiceServicer):
    """The AdminService of admin.proto. Each method passes its request to a handler."""

    def __init__(
        self,
        policy: PolicyService,
        rules: RuleAdmin,
        gateways: GatewayRegistry,
        audit: Audit,
        status: StatusAdmin,
    ) -> None:
        self._policy = policy
        self._exports = policy.exports
        self._rules = rules
        self._gateways = gateways
        self._audit = audit
        self._status = status
        self._access = AccessAdmin(policy.exports, gateways)
        self._metadata = MetadataAdmin(policy.exports, gateways, audit)

    async def GetStatus(self, request: pb.GetStatusRequest, _: CallContext) -> pb.GetStatusResponse:
        return await self._status.status()

    async def ListExports(
        self, request: pb.ListExportsRequest, _: CallContext
    ) -> pb.ListExportsResponse:
        response = pb.ListExportsResponse()
        for export_policy in self._exports.values():
            config = export_policy.config
            state = export_policy.state()
            response.exports.add(
                path=config.path, share=str(config.share), acl=config.acl, encrypt=config.encrypt,
                abe=state.has_abe, outage=state.outage,
            )  # fmt: skip
        return response

    async def SetRule(self, request: pb.SetRuleRequest, _: CallContext) -> pb.SetRuleResponse:
        return pb.SetRuleResponse(rule=await self._rules.set(request))

    async def ListRules(self, request: pb.ListRulesRequest, _: CallContext) -> pb.ListRulesResponse:
        return pb.ListRulesResponse(rules=await self._rules.within(request.path))

    async def RemoveRule(
        self, request: pb.RemoveRuleRequest, _: CallContext
    ) -> pb.RemoveRuleResponse:
        return pb.RemoveRuleResponse(rule=await self._rules.remove(request.path))

    async def ImportRules(
        self, request: pb.ImportRulesRequest, _: CallContext
    ) -> pb.ImportRulesResponse:
        await self._rules.import_rules(request)
        return pb.ImportRulesResponse(rules=await self._rules.within("/"))

    async def Explain(self, request: pb.ExplainRequest, _: CallContext) -> pb.ExplainResponse:
        return await self._access.explain(request)

    def ListDirectory(
        self, request: pb.ListDirectoryRequest, _: CallContext
    ) -> AsyncIterator[pb.ListDirectoryResponse]:
        return self._access.listing(request)

    def ListAccess(
        self, request: pb.ListAccessRequest, _: CallContext
    ) -> AsyncIterator[pb.ListAccessResponse]:
        return self._access.everybody(request.path)

    async def GetIdentity(
        self, request: pb.GetIdentityRequest, _: CallContext
    ) -> pb.GetIdentityResponse:
        return await self._access.identity(request)

    async def FlushIdentities(
        self, request: pb.FlushIdentitiesRequest, _: CallContext
    ) -> pb.FlushIdentitiesResponse:
        await asyncio.gather(*(export_policy.flush() for export_policy in self._exports.values()))
        self._policy.announce_change()
        await self._audit.changed("flush", "", None, None)
        gateways = self._gateways.serving(None)
        errand = Errand(catch_up=self._policy.heartbeat())
        await asyncio.gather(*(gateway.ask(errand) for gateway in gateways))
        return pb.FlushIdentitiesResponse(gateways=sorted(gateway.name for gateway in gateways))

    async def GetAttributes(
        self, request: pb.GetAttributesRequest, _: CallContext
    ) -> pb.GetAttributesResponse:
        return pb.GetAttributesResponse(attributes=await self._metadata.attributes(request.path))

    async def SetAttributes(
        self, request: pb.SetAttributesRequest, _: CallContext
    ) -> pb.SetAttributesResponse:
        return pb.SetAttributesResponse(attributes=await self._metadata.set_attributes(request))

    async def GetAcl(self, request: pb.GetAclRequest, _: CallContext) -> pb.GetAclResponse:
        return pb.GetAclResponse(acl=await self._metadata.acl(request.path))

    async def SetAcl(self, request: pb.SetAclRequest, _: CallContext) -> pb.SetAclResponse:
        return pb.SetAclResponse(acl=await self._metadata.set_acl(request))

    async def ListClients(
        self, request: pb.ListClientsRequest, _: CallContext
    ) -> pb.ListClientsResponse:
        outcomes = await self._gateways.ask_all(None, Errand(list_clients=request))
        clients = (client for outcome in outcomes for client in outcome.list_clients.clients)
        return pb.ListClientsResponse(clients=sorted(clients, key=lambda c: (c.address, c.name)))

    async def EvictClient(
        self, request: pb.EvictClientRequest, _: CallContext
    ) -> pb.EvictClientResponse:
        if not request.id:
            raise invalid("id", "it is empty; take it from the list of clients")
        for outcome in await self._gateways.ask_all(None, Errand(evict=request)):
            if outcome.evict.HasField("client"):
                client = plain(outcome.evict.client)
                before = {key: client[key] for key in ("id", "name", "address", "gateway")}
                before |= {key: len(client[key]) for key in ("opens", "locks")}
                await self._audit.changed("client evict", "", before, None)
                return outcome.evict
        raise not_found("id", f"there is no client {request.id}")

    async def ReadAudit(
        self, request: pb.ReadAuditRequest, _: CallContext
    ) -> AsyncIterator[pb.ReadAuditResponse]:
        async for lines in self._audit.read(request.last, request.follow):
            yield pb.ReadAuditResponse(lines=lines)
