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
from gateway.policy.model.values import ANONYMOUS
from gateway.policy.server.export import ExportPolicy
from gateway.view.interface.caller import squash
from gateway.view.interface.node import NOBODY

_USERS_AT_ONCE = 20
_ABILITIES = ("listed", "read", "write", "delete")

_AsUser = pb.ExplainRequest | pb.ListDirectoryRequest | pb.GetIdentityRequest


class AccessAdmin:
    def __init__(self, sources: Mapping[str, ExportPolicy], fleet: GatewayRegistry) -> None:
        self._sources = sources
        self._fleet = fleet

    async def explain(self, request: pb.ExplainRequest) -> pb.ExplainResponse:
        source, path = requests.find_export(self._sources, request.path)
        client, person = requests.parse_client(request.client), await _named_user(source, request)
        if client:
            options = (await self._inspect(source, path, [], client)).options
            person = await _squashed(source, person, options)
        seen = await self._inspect(source, path, [person], client)
        judge = source.judge(person.identity, seen.scope)
        descriptors = (messages.security_from(entry).descriptor for entry in seen.way)
        sids = person.identity.token.union(*map(sids_of, (judge.share.descriptor, *descriptors)))
        names = await requests.names_of(source, sids)
        response = Explainer(judge, source.path, path, seen, names).findings()
        for name in _ABILITIES:  # The gateway may have had another epoch a moment ago.
            if getattr(response, name).granted != getattr(seen.abilities[0], name):
                raise UnavailableError("the share's settings have just changed; try again")
        response.user.CopyFrom(requests.user_message(person, names))
        return response

    async def listing(
        self, request: pb.ListDirectoryRequest
    ) -> AsyncIterator[pb.ListDirectoryResponse]:
        source, path = requests.find_export(self._sources, request.path)
        identity = messages.user_token_message((await _named_user(source, request)).identity)
        wanted = ListErrand(path=path, identity=identity, unlisted=request.unlisted)
        errand = Errand(list_folder=wanted)
        while True:
            page = (await self._fleet.ask_one(source.path, errand)).list_folder
            yield page.batch
            if not page.cookie:
                return
            errand.list_folder.cookie = page.cookie

    async def everybody(self, text: str) -> AsyncIterator[pb.ListAccessResponse]:
        source, path = requests.find_export(self._sources, text)
        await self._inspect(
            source, path, []
        )  # A wrong path should not cost a look-up of every user.
        users = await source.recall(all_users)
        for start in range(0, len(users), _USERS_AT_ONCE):
            people = [
                await requests.named_user_of(source, u) for u in users[start:][:_USERS_AT_ONCE]
            ]
            people = [person for person in people if not person.identity.is_anonymous]
            seen, response = await self._inspect(source, path, people), pb.ListAccessResponse()
            for person, may in zip(people, seen.abilities, strict=True):
                abilities = {name: getattr(may, name) for name in _ABILITIES}
                account = requests.account_of(person.identity)
                response.users.add(account=account, uid=person.uid, **abilities)
            yield response

    async def identity(self, request: pb.GetIdentityRequest) -> pb.GetIdentityResponse:
        sources = list(self._sources.values())
        if request.path:
            sources = [requests.find_export(self._sources, request.path)[0]]
        failures: list[Exception] = []
        for source in sources:
            source.forget()  # This is where an administrator looks to see a change arrive.
            try:
                person = await _named_user(source, request)
                names = await requests.names_of(source, person.identity.group_sids)
            except (RequestError, UnavailableError) as error:
                failures.append(error)
                continue
            user = requests.user_message(person, names)
            return pb.GetIdentityResponse(user=user, export=source.path)
        raise max(failures, key=lambda error: isinstance(error, UnavailableError))

    async def _inspect(
        self, source: ExportPolicy, path: str, people: Sequence[NamedUser], client: str = ""
    ) -> Inspection:
        identities = [messages.user_token_message(person.identity) for person in people]
        errand = Errand(inspect=InspectErrand(path=path, identities=identities, client=client))
        return (await self._fleet.ask_one(source.path, errand)).inspect


async def _named_user(source: ExportPolicy, request: _AsUser) -> NamedUser:
    gids = request.gids if request.HasField("gids") else None
    return await requests.find_named_user(source, request.user, gids)


async def _squashed(source: ExportPolicy, person: NamedUser, given: ClientOptions) -> NamedUser:
    options = Options(
        root_squash=given.root_squash,
        all_squash=given.all_squash,
        anonuid=given.anonuid if given.HasField("anonuid") else None,
        anongid=given.anongid if given.HasField("anongid") else None,
    )
    given_user = UnixUser(NOBODY if person.uid is None else person.uid, person.gids)
    user = squash(given_user, options)
    if user == given_user:
        return person
    if not isinstance(user, UnixUser):
        return person._replace(identity=ANONYMOUS)
    return await requests.named_user_of(source, FoundUser(None, user.uid), user.gids)
