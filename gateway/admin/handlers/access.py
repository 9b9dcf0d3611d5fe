"""Who may do what: `explain`, `ls`, `who` and `id`."""

from collections.abc import AsyncIterator, Mapping, Sequence

from gateway.acl.principal import sids_of
from gateway.admin.explain.explainer import Explainer
from gateway.admin.gateways import GatewayRegistry
from gateway.admin.handlers import requests
from gateway.admin.handlers.requests import NamedUser
from gateway.api import admin_pb2 as pb
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.api.gateway_pb2 import ClientOptions, InspectErrand, Inspection, ListErrand
from gateway.common.errors import UnavailableError
from gateway.common.users import UnixUser
from gateway.config.clients import Options
from gateway.grpc_support.interceptor import RequestError
from gateway.policy import messages
from gateway.policy.accounts.names import FoundUser, all_users
from gateway.policy.model.values import ADMINISTRATOR, ANONYMOUS, UserToken
from gateway.policy.server.export import ExportPolicy
from gateway.view.interface.caller import squash
from gateway.view.interface.node import NOBODY

_USERS_AT_ONCE = 20
_ABILITIES = ("listed", "read", "write", "delete")
_GRANTED_BY_SERVER = (
    "the ACL does not show it, but the SMB server allows the user's own session, as it does for "
    "`admin users`, a Unix group that only it knows, or a symlink on its disk"
)
_REFUSED_BY_SERVER = (
    "the policy allows it, but the SMB server refuses the user's own session, as it does for "
    "its user lists, a veto, or modes on its disk"
)

_AsUser = pb.ExplainRequest | pb.ListDirectoryRequest | pb.GetIdentityRequest


class AccessAdmin:
    """Answers Explain, ListDirectory, ListAccess and GetIdentity."""

    def __init__(self, exports: Mapping[str, ExportPolicy], gateways: GatewayRegistry) -> None:
        self._exports = exports
        self._gateways = gateways

    async def explain(self, request: pb.ExplainRequest) -> pb.ExplainResponse:
        export_policy, path = requests.find_export(self._exports, request.path)
        client = requests.parse_client(request.client)
        named_user = await _named_user(export_policy, request)
        if client:
            options = (await self._inspect(export_policy, path, [], client)).options
            named_user = await _squashed(export_policy, named_user, options)
        seen = await self._inspect(export_policy, path, [named_user], client)
        evaluator = export_policy.evaluator(named_user.user_token, seen.scope)
        descriptors = (messages.security_from(entry).descriptor for entry in seen.way)
        sids = named_user.user_token.sids.union(
            *map(sids_of, (evaluator.share.descriptor, *descriptors))
        )
        names = await requests.names_of(export_policy, sids)
        response = Explainer(evaluator, export_policy.config, path, seen, names).findings()
        for name in _ABILITIES:
            found, granted = getattr(response, name), getattr(seen.abilities[0], name)
            if found.granted == granted:
                continue
            is_refused = name in seen.abilities[0].refused_by_server
            if not (is_refused or (granted and evaluator.settings.acts_as_user)):
                # The gateway may have had another epoch a moment ago.
                raise UnavailableError("the share's settings have just changed; try again")
            reason = _GRANTED_BY_SERVER if granted else _REFUSED_BY_SERVER
            found.CopyFrom(
                pb.Finding(name=name, granted=granted, cause=pb.CAUSE_SERVER, reason=reason)
            )
        response.user.CopyFrom(requests.user_message(named_user, names))
        return response

    async def listing(
        self, request: pb.ListDirectoryRequest
    ) -> AsyncIterator[pb.ListDirectoryResponse]:
        export_policy, path = requests.find_export(self._exports, request.path)
        user_token = messages.user_token_message(
            (await _named_user(export_policy, request)).user_token
        )
        wanted = ListErrand(path=path, identity=user_token, unlisted=request.unlisted)
        errand = Errand(list_folder=wanted)
        while True:
            page = (await self._gateways.ask_one(export_policy.path, errand)).list_folder
            yield page.batch
            if not page.cookie:
                return
            errand.list_folder.cookie = page.cookie

    async def everybody(self, text: str) -> AsyncIterator[pb.ListAccessResponse]:
        export_policy, path = requests.find_export(self._exports, text)
        await self._inspect(
            export_policy, path, []
        )  # A wrong path should not cost a look-up of every user.
        users = await export_policy.look_up_cached(all_users)
        for start in range(0, len(users), _USERS_AT_ONCE):
            named_users = [
                await requests.named_user_of(export_policy, u)
                for u in users[start:][:_USERS_AT_ONCE]
            ]
            named_users = [one for one in named_users if _has_account(one.user_token)]
            seen = await self._inspect(export_policy, path, named_users)
            response = pb.ListAccessResponse()
            for named_user, may in zip(named_users, seen.abilities, strict=True):
                abilities = {name: getattr(may, name) for name in _ABILITIES}
                account = requests.account_of(named_user.user_token)
                refused = list(may.refused_by_server)
                if refused:  # Leave out what the policy allowed only as an upper bound.
                    evaluator = export_policy.evaluator(named_user.user_token, seen.scope)
                    found = Explainer(evaluator, export_policy.config, path, seen, {}).findings()
                    refused = [name for name in refused if getattr(found, name).granted]
                response.users.add(
                    account=account, uid=named_user.uid, refused_by_server=refused, **abilities
                )
            yield response

    async def identity(self, request: pb.GetIdentityRequest) -> pb.GetIdentityResponse:
        exports = list(self._exports.values())
        if request.path:
            exports = [requests.find_export(self._exports, request.path)[0]]
        failures: list[Exception] = []
        for export_policy in exports:
            export_policy.forget()  # This is where an administrator looks to see a change arrive.
            try:
                named_user = await _named_user(export_policy, request)
                names = await requests.names_of(export_policy, named_user.user_token.group_sids)
            except (RequestError, UnavailableError) as error:
                failures.append(error)
                continue
            user = requests.user_message(named_user, names)
            return pb.GetIdentityResponse(user=user, export=export_policy.path)
        raise max(failures, key=lambda error: isinstance(error, UnavailableError))

    async def _inspect(
        self,
        export_policy: ExportPolicy,
        path: str,
        named_users: Sequence[NamedUser],
        client: str = "",
    ) -> Inspection:
        identities = [
            messages.user_token_message(named_user.user_token) for named_user in named_users
        ]
        errand = Errand(inspect=InspectErrand(path=path, identities=identities, client=client))
        return (await self._gateways.ask_one(export_policy.path, errand)).inspect


def _has_account(user_token: UserToken) -> bool:
    return not (user_token.is_anonymous or user_token.own.is_guest)


async def _named_user(export_policy: ExportPolicy, request: _AsUser) -> NamedUser:
    gids = request.gids if request.HasField("gids") else None
    return await requests.find_named_user(export_policy, request.user, gids)


async def _squashed(
    export_policy: ExportPolicy, named_user: NamedUser, given: ClientOptions
) -> NamedUser:
    if given.root_is_admin and named_user.uid == 0 and not export_policy.config.per_user:
        return named_user._replace(user_token=ADMINISTRATOR)
    options = Options(
        root_squash=given.root_squash,
        all_squash=given.all_squash,
        anonuid=given.anonuid if given.HasField("anonuid") else None,
        anongid=given.anongid if given.HasField("anongid") else None,
    )
    given_user = UnixUser(NOBODY if named_user.uid is None else named_user.uid, named_user.gids)
    user = squash(given_user, options)
    if user == given_user:
        return named_user
    if not isinstance(user, UnixUser):
        return named_user._replace(user_token=await export_policy.on_share(ANONYMOUS))
    return await requests.named_user_of(export_policy, FoundUser(None, user.uid), user.gids)
