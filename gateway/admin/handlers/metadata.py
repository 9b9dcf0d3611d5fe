"""Attributes and ACLs: `attr` and `acl`."""

from collections.abc import Mapping
from dataclasses import replace

from gateway.acl import notation, rights, sddl
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, Ace, Descriptor
from gateway.acl.principal import sids_of
from gateway.acl.sid import EVERYONE
from gateway.acl.size import packable
from gateway.admin.audit import Audit
from gateway.admin.gateways import GatewayRegistry
from gateway.admin.handlers import requests
from gateway.api import admin_pb2 as pb
from gateway.api.gateway_pb2 import AttendResponse as Errand
from gateway.api.gateway_pb2 import InspectErrand, Inspection, SecureErrand
from gateway.common.errors import UnavailableError
from gateway.common.messages import plain
from gateway.grpc_support.interceptor import RequestError, invalid
from gateway.policy.accounts.names import domain_sid
from gateway.policy.server.export import ExportPolicy

_MAX_LINES = 4096
_NULL_DACL = (Ace(ALLOW, 0, rights.ALL, EVERYONE),)


class MetadataAdmin:
    """Answers GetAttributes, SetAttributes, GetAcl and SetAcl."""

    def __init__(
        self, exports: Mapping[str, ExportPolicy], gateways: GatewayRegistry, audit: Audit
    ) -> None:
        self._exports = exports
        self._gateways = gateways
        self._audit = audit

    async def attributes(self, text: str) -> pb.Attributes:
        export_policy, path = requests.find_export(self._exports, text)
        return (await self._inspect(export_policy, path)).attributes

    async def set_attributes(self, request: pb.SetAttributesRequest) -> pb.Attributes:
        export_policy, path = requests.find_export(self._exports, request.path)
        if request.attributes.HasField("offline"):
            raise invalid("attributes.offline", "only the SMB server's storage can set it")
        if not request.attributes.ListFields():
            raise invalid("attributes", "none is given")
        before = (await self._inspect(export_policy, path)).attributes
        errand = Errand(
            set_attributes=pb.SetAttributesRequest(path=path, attributes=request.attributes)
        )
        # Each gateway keeps 87 and 88 itself. If the first refuses, so would the others.
        after = (await self._gateways.ask_one(export_policy.path, errand)).set_attributes.attributes
        await self._audit.changed("attr set", path, plain(before), plain(after))
        if len(self._gateways.serving(export_policy.path)) > 1:
            await self._gateways.ask_all(export_policy.path, errand)
        return after

    async def acl(self, text: str) -> pb.Acl:
        export_policy, path = requests.find_export(self._exports, text)
        return await _message(export_policy, _descriptor(await self._inspect(export_policy, path)))

    async def set_acl(self, request: pb.SetAclRequest) -> pb.Acl:
        export_policy, path = requests.find_export(self._exports, request.path)
        field = _field_used(request)
        seen = await self._inspect(export_policy, path)
        old = _descriptor(seen)
        try:
            new = await _wanted(export_policy, request, old)
        except ValueError as error:
            raise invalid(field, str(error)) from None
        if export_policy.config.acl == "posix" and not (
            new.dacl and all(a.allows for a in new.dacl)
        ):
            # Samba would take such an ACL, and then grant more than it says.
            raise invalid(field, "a POSIX ACL has allow entries only, and at least one")
        errand = SecureErrand(path=path, before=seen.way[-1].security_descriptor, after=new.pack())
        try:
            after = _descriptor(
                (await self._gateways.ask_one(export_policy.path, Errand(secure=errand))).secure
            )
        except RequestError as error:
            named = field if error.field == "acl" else error.field
            raise RequestError(error.code, named, error.cause) from None
        await self._audit.changed("acl set", path, sddl.to_sddl(old), sddl.to_sddl(after))
        return await _message(export_policy, after)

    async def _inspect(self, export_policy: ExportPolicy, path: str) -> Inspection:
        return (
            await self._gateways.ask_one(
                export_policy.path, Errand(inspect=InspectErrand(path=path))
            )
        ).inspect


def _field_used(request: pb.SetAclRequest) -> str:
    used = [name for name in ("sddl", "lines", "add", "remove") if getattr(request, name)]
    if not used:
        raise invalid("lines", "there is nothing to set; give sddl, lines, add or remove")
    if len(used) > 1 and used != ["add", "remove"]:
        raise invalid(used[1], f"it cannot be given with {used[0]}")
    for name in ("lines", "add", "remove"):
        if len(getattr(request, name)) > _MAX_LINES:
            raise invalid(name, f"there may be at most {_MAX_LINES}")
    return used[0]


async def _wanted(
    export_policy: ExportPolicy, request: pb.SetAclRequest, old: Descriptor
) -> Descriptor:
    if request.sddl:
        return _over(sddl.from_sddl(request.sddl, await export_policy.look_up(domain_sid)), old)
    if request.lines:
        sids = await requests.find_sids(export_policy, notation.accounts_in(request.lines), "lines")
        return _over(notation.from_lines(request.lines, sids), old)
    dacl = _NULL_DACL if old.dacl is None else old.dacl
    for name, sid in (await requests.find_sids(export_policy, request.remove, "remove")).items():
        if all(ace.sid != sid for ace in old.dacl or _NULL_DACL):
            raise invalid("remove", f"the ACL has no entry for {name}")
        dacl = tuple(ace for ace in dacl if ace.sid != sid)
    sids = await requests.find_sids(export_policy, notation.accounts_in(request.add), "add")
    for line in request.add:
        dacl = notation.with_entry(dacl, notation.entry_from(line, sids))
    return replace(old, dacl=packable(dacl), control=old.control | DACL_PRESENT)


def _over(given: Descriptor, old: Descriptor) -> Descriptor:
    if not (given.owner or given.group or given.control & DACL_PRESENT):
        raise ValueError("it names no owner, group or entry")
    with_acl = given if given.control & DACL_PRESENT else old
    return replace(with_acl, owner=given.owner or old.owner, group=given.group or old.group)


def _descriptor(seen: Inspection) -> Descriptor:
    try:
        return Descriptor.unpack(seen.way[-1].security_descriptor)
    except ValueError:
        raise UnavailableError(
            "the service account cannot read this ACL; put it in `admin users`"
        ) from None


async def _message(export_policy: ExportPolicy, descriptor: Descriptor) -> pb.Acl:
    names = await requests.names_of(export_policy, sids_of(descriptor))
    return pb.Acl(lines=notation.to_lines(descriptor, names), sddl=sddl.to_sddl(descriptor))
