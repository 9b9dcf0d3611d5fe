"""Looking at files and changing them for an administrator, with the checks that NFS uses."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

import grpc

from gateway.acl.descriptor import Descriptor
from gateway.admin.agent.paths import walk
from gateway.api import admin_pb2
from gateway.api import gateway_pb2 as pb
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.config.clients import Options, any_may_write
from gateway.database.records import Kind
from gateway.policy import messages
from gateway.policy.calls import RequestError, invalid
from gateway.policy.values import Decision, Identity
from gateway.store import names
from gateway.store.entries import Located
from gateway.store.metadata import Basics
from gateway.view import changing, listing, naming, permissions
from gateway.view.export import Export
from gateway.view.gate import Reached, can_pass, is_uncacheable_by_policy, persistently, scope_in
from gateway.view.namespace import Namespace

_PAGE = 2000
_DOS_BITS = {"hidden": dos.HIDDEN, "system": dos.SYSTEM, "archive": dos.ARCHIVE}
_MARKS = {Kind.FILE: "uncacheable_file_data", Kind.DIRECTORY: "uncacheable_dirent_metadata"}


class Files:
    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def inspect(self, errand: pb.InspectErrand) -> pb.Inspection:
        export, located = await walk(self._namespace, errand.path)
        options = await self._options(export, errand.client)
        *_, root = steps = list(located.lineage())
        way = (*root.above, *(step.entry.subject for step in reversed(steps)))
        return pb.Inspection(
            way=map(messages.subject_message, way),
            scope=messages.scope_message(scope_in(export.answers(), located.parent)),
            attributes=_attributes(export, located),
            abilities=[
                await _abilities(export, located, messages.identity_from(identity), options)
                for identity in errand.identities
            ],
            options=_options_message(options),
        )

    async def list_folder(self, errand: pb.ListErrand) -> pb.Listing:
        export, located = await walk(self._namespace, errand.path)
        if not located.entry.is_directory:
            raise invalid("path", f"{errand.path} is no folder")
        identity = messages.identity_from(errand.identity)
        directory = await _reach(export, located, identity)
        if errand.unlisted:
            entries = _unlisted(export, located, identity, errand.cookie)
        elif directory and directory.decision.readable:
            entries = _listed(export, directory, errand.cookie)
        else:
            return pb.Listing(batch=admin_pb2.ListDirectoryResponse(denied=True))
        page, may_write = pb.Listing(), any_may_write(export.rules)
        async with aclosing(entries):
            async for reached in entries:
                position = reached.located.entry.position
                if len(page.batch.entries) >= _PAGE and position != page.cookie:
                    return page
                page.batch.entries.append(await _entry(export, reached, may_write))
                page.cookie = position
        page.cookie = 0
        return page

    async def set_attributes(self, request: admin_pb2.SetAttributesRequest) -> pb.Inspection:
        given = {field.name: value for field, value in request.attributes.ListFields()}

        async def attempt() -> None:
            export, located = await walk(self._namespace, request.path)
            mark = _wanted_mark(export, located, given)
            bits = {bit: given[name] for name, bit in _DOS_BITS.items() if name in given}
            try:
                basics = Basics(attributes=changing.changed_bits(located.entry, bits))
            except FileError as error:
                raise invalid("attributes.system", str(error)) from None
            if given.get("hidden") is False and located.entry.name.startswith("."):
                located = await self._unhidden(export, located, request.path)
            if bits:
                await export.store.metadata.change(located, None, basics)
            if mark is not None:
                marks = located.record.marks._replace(uncacheable=mark)
                await export.store.mark(located.record, marks, flush=True)

        await persistently(attempt)
        return await self.inspect(pb.InspectErrand(path=request.path))

    async def secure(self, errand: pb.SecureErrand) -> pb.Inspection:
        export, located = await walk(self._namespace, errand.path)
        old, new = located.entry.subject.descriptor, Descriptor.unpack(errand.after)
        try:
            if located.entry.subject.raw_descriptor != errand.before:
                raise FileError(Fault.CHANGED)
            if parts := permissions.differing_parts(old, new):
                await export.store.metadata.change(located, parts)
        except FileError as error:
            if error.fault is Fault.CHANGED:
                cause = f"{errand.path} has just been changed by somebody else; try again"
                raise RequestError(grpc.StatusCode.ABORTED, "", cause) from None
            if error.fault in (Fault.NOT_PERMITTED, Fault.INVALID, Fault.NO_SPACE):
                raise invalid("acl", f"the SMB server refuses it with {error.__cause__}") from None
            raise
        if old.dacl != new.dacl:  # As when an ACL is set over NFS, it alone decides from now on.
            marks = located.record.marks._replace(execute=None, private=None)
            await export.store.mark(located.record, marks)
        return await self.inspect(pb.InspectErrand(path=errand.path))

    async def _unhidden(self, export: Export, dotfile: Located, path: str) -> Located:
        """Only trying tells whether the server hides it by its name."""
        attributes = changing.changed_bits(dotfile.entry, {dos.HIDDEN: False})
        await export.store.metadata.change(dotfile, None, Basics(attributes=attributes))
        _, located = await walk(self._namespace, path)
        if located.entry.info.attributes & dos.HIDDEN:
            raise invalid("attributes.hidden", "the server hides every name that begins with a dot")
        return located

    async def _options(self, export: Export, client: str) -> Options | None:
        if client:
            return export.options_for(await self._namespace.peers.meet(client, 0))
        return Options(any_may_write(export.rules), root_squash=False)


async def _reach(export: Export, located: Located, identity: Identity) -> Reached | None:
    """By this very path, whatever other links there are."""
    answers = export.answers()
    if export.is_posix and not await can_pass(located, identity, answers):
        return None
    return await Reached.at(located, identity, answers)


async def _listed(export: Export, directory: Reached, after: int) -> AsyncGenerator[Reached, None]:
    async with aclosing(listing.listed(export, directory, after)) as batches:
        async for batch, _ in batches:
            for entry in batch:
                yield await directory.beside(directory.located.child(entry))


async def _unlisted(
    export: Export, folder: Located, identity: Identity, after: int
) -> AsyncGenerator[Reached, None]:
    directory = await _reach(export, folder, identity)
    for entry in await export.store.listing(folder):
        if entry.position > after:
            reached = await _reach(export, child := folder.child(entry), identity)
            if not (directory and directory.may_list and reached and reached.decision.listed):
                yield reached or Reached(child, Decision(), identity, export.answers())


async def _abilities(
    export: Export, located: Located, identity: Identity, options: Options | None
) -> pb.Abilities:
    entry = await _reach(export, located, identity)
    if not (entry and options):
        return pb.Abilities()
    decision = entry.decision
    abilities = pb.Abilities(
        listed=decision.visible,
        read=decision.readable,
        write=decision.writable and options.writable,
    )
    if located.parent:
        folder = await entry.beside(located.parent)
        abilities.listed = folder.may_list and decision.listed
        abilities.delete = options.writable and naming.may_remove(folder, entry, export.is_posix)
    return abilities


async def _entry(export: Export, reached: Reached, may_write: bool) -> admin_pb2.DirectoryEntry:
    entry = reached.located.entry
    stat = await export.describe(reached.answers, entry)
    message = admin_pb2.DirectoryEntry(
        name=entry.name,
        smb_name=names.to_smb(entry.name),
        kind=stat.kind.name.lower(),
        size=stat.size,
        mode=stat.mode,
        uid=stat.uid,
        gid=stat.gid,
        attributes=_attributes(export, reached.located),
        read=reached.decision.readable,
        write=reached.decision.writable and may_write,
    )
    # Timestamp ends with the year 9999, and SMB's times do not.
    message.modified.FromNanoseconds(min(stat.modified, 253_402_300_799 * 10**9))
    return message


def _attributes(export: Export, located: Located) -> admin_pb2.Attributes:
    bits, record = located.entry.info.attributes, located.record
    values = {
        name: bool(bits & bit) for name, bit in (_DOS_BITS | {"offline": dos.OFFLINE}).items()
    }
    if record.kind in _MARKS:
        by_policy = is_uncacheable_by_policy(export.answers(), located)
        values[_MARKS[record.kind]] = record.marks.uncacheable or by_policy
    return admin_pb2.Attributes(**values)


def _wanted_mark(export: Export, located: Located, given: dict[str, bool]) -> bool | None:
    wanted = None
    for kind, name in _MARKS.items():
        if name in given:
            wanted = given[name]
            if kind is not located.record.kind:
                raise invalid(f"attributes.{name}", f"only a {kind.name.lower()} has it")
            if not wanted and is_uncacheable_by_policy(export.answers(), located):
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
    )
