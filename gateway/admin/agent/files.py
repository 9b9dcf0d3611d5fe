"""Looking at files and changing them for an administrator, with the checks that NFS uses."""

from contextlib import aclosing

import grpc

from gateway.acl.descriptor import Descriptor
from gateway.admin.agent.paths import walk
from gateway.api import admin_pb2
from gateway.api import gateway_pb2 as pb
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.config.clients import Options, any_may_write
from gateway.database.records import Kind
from gateway.grpc_support.interceptor import RequestError, invalid
from gateway.policy import messages
from gateway.policy.model.values import Decision, UserToken
from gateway.view.administration import AdminNode
from gateway.view.namespace import Namespace

_PAGE = 2000
_UNCACHEABLE_FIELDS = {
    Kind.FILE: "uncacheable_file_data",
    Kind.DIRECTORY: "uncacheable_dirent_metadata",
}


class FileRequests:
    """Answers the errands that inspect, list and change files."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def inspect(self, errand: pb.InspectErrand) -> pb.Inspection:
        node = await walk(self._namespace, errand.path)
        options = await self._options(node, errand.client)
        return pb.Inspection(
            way=map(messages.security_message, node.security_from_share_root()),
            scope=messages.scope_message(node.scope),
            attributes=_attributes(node),
            abilities=[
                await _abilities(node, messages.user_token_from(user_token), options)
                for user_token in errand.identities
            ],
            options=_options_message(options),
        )

    async def list_folder(self, errand: pb.ListErrand) -> pb.Listing:
        node = await walk(self._namespace, errand.path)
        if node.kind is not Kind.DIRECTORY:
            raise invalid("path", f"{errand.path} is no folder")
        user_token = messages.user_token_from(errand.identity)
        if errand.unlisted:
            entries = node.unlisted_for(user_token, errand.cookie)
        elif listed := await node.listed_for(user_token, errand.cookie):
            entries = listed
        else:
            return pb.Listing(batch=admin_pb2.ListDirectoryResponse(denied=True))
        page = pb.Listing()
        may_write = any_may_write(node.export.client_rules)
        async with aclosing(entries):
            async for child, decision in entries:
                if len(page.batch.entries) >= _PAGE and child.position != page.cookie:
                    return page
                page.batch.entries.append(await _entry(child, decision, may_write))
                page.cookie = child.position
        page.cookie = 0
        return page

    async def set_attributes(self, request: admin_pb2.SetAttributesRequest) -> pb.Inspection:
        given = {field.name: value for field, value in request.attributes.ListFields()}

        async def attempt() -> None:
            node = await walk(self._namespace, request.path)
            uncacheable = _wanted_uncacheable(node, given)
            bits = {bit: given[name] for name, bit in dos.BY_NAME.items() if name in given}
            try:
                attributes = node.dos_attributes_with(bits)
            except FileError as error:
                raise invalid("attributes.system", str(error)) from None
            if given.get("hidden") is False and node.name.startswith("."):
                node = await self._unhidden(node, request.path)
            if bits:
                await node.set_dos_attributes(attributes)
            if uncacheable is not None:
                await node.set_uncacheable(uncacheable)

        await retry_if_changed(attempt)
        return await self.inspect(pb.InspectErrand(path=request.path))

    async def secure(self, errand: pb.SecureErrand) -> pb.Inspection:
        node = await walk(self._namespace, errand.path)
        try:
            await node.replace_descriptor(errand.before, Descriptor.unpack(errand.after))
        except FileError as error:
            if error.fault is Fault.CHANGED:
                cause = f"{errand.path} has just been changed by somebody else; try again"
                raise RequestError(grpc.StatusCode.ABORTED, "", cause) from None
            if error.fault in (Fault.NOT_PERMITTED, Fault.INVALID, Fault.NO_SPACE):
                raise invalid("acl", f"the SMB server refuses it with {error.__cause__}") from None
            raise
        return await self.inspect(pb.InspectErrand(path=errand.path))

    async def _unhidden(self, dotfile: AdminNode, path: str) -> AdminNode:
        """Clear a dotfile's hidden bit, or raise if the server hides it by its name anyway."""
        await dotfile.set_dos_attributes(dotfile.dos_attributes_with({dos.HIDDEN: False}))
        node = await walk(self._namespace, path)
        if node.dos_attributes & dos.HIDDEN:
            raise invalid("attributes.hidden", "the server hides every name that begins with a dot")
        return node

    async def _options(self, node: AdminNode, client: str) -> Options | None:
        if client:
            return node.export.options_for(await self._namespace.peers.register(client, 0))
        return Options(any_may_write(node.export.client_rules), root_squash=False)


async def _abilities(
    node: AdminNode, user_token: UserToken, options: Options | None
) -> pb.Abilities:
    if not options:
        return pb.Abilities()
    may = await node.abilities_of(user_token)
    return pb.Abilities(
        listed=may.listed,
        read=may.read,
        write=may.write and options.writable,
        delete=may.delete and options.writable,
        refused_by_server=[
            name for name in may.refused_by_server if options.writable or name in ("listed", "read")
        ],
    )


async def _entry(node: AdminNode, decision: Decision, may_write: bool) -> admin_pb2.DirectoryEntry:
    stat = await node.stat()
    message = admin_pb2.DirectoryEntry(
        name=node.name,
        smb_name=node.smb_name,
        kind=stat.kind.name.lower(),
        size=stat.size,
        mode=stat.mode,
        uid=stat.uid,
        gid=stat.gid,
        attributes=_attributes(node),
        read=decision.readable,
        write=decision.writable and may_write,
    )
    # Timestamp ends with the year 9999, and SMB's times do not.
    message.modified.FromNanoseconds(min(stat.modified, 253_402_300_799 * 10**9))
    return message


def _attributes(node: AdminNode) -> admin_pb2.Attributes:
    bits = dos.BY_NAME | {"offline": dos.OFFLINE}
    values = {name: bool(node.dos_attributes & bit) for name, bit in bits.items()}
    if node.kind in _UNCACHEABLE_FIELDS:
        values[_UNCACHEABLE_FIELDS[node.kind]] = node.is_uncacheable
    return admin_pb2.Attributes(**values)


def _wanted_uncacheable(node: AdminNode, given: dict[str, bool]) -> bool | None:
    wanted = None
    for kind, name in _UNCACHEABLE_FIELDS.items():
        if name in given:
            wanted = given[name]
            if kind is not node.kind:
                raise invalid(f"attributes.{name}", f"only a {kind.name.lower()} has it")
            if not wanted and node.is_uncacheable_by_policy:
                why = "a rule sets it" if kind is Kind.FILE else "listings differ between users"
                raise invalid(f"attributes.{name}", f"it cannot be cleared here, as {why}")
    return wanted


def _options_message(options: Options | None) -> pb.ClientOptions:
    if options is None:
        return pb.ClientOptions(admitted=False)
    return pb.ClientOptions(
        admitted=True,
        writable=options.writable,
        root_squash=options.root_squash,
        all_squash=options.all_squash,
        anonuid=options.anonuid,
        anongid=options.anongid,
        root_is_admin=options.root_is_admin,
    )
