"""Files as the admin service reaches them: by path, and with no access check of its own."""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from dataclasses import dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord, Kind
from gateway.policy.model.rules import Scope
from gateway.policy.model.values import Decision, FileSecurity, UserToken
from gateway.store.encoding import names
from gateway.store.entries import ResolvedPath
from gateway.store.mutations.metadata import BasicInfo
from gateway.view.exports.access import FileAccess, is_uncacheable_by_policy, may_traverse, scope_in
from gateway.view.exports.export import Export
from gateway.view.interface.node import Stat
from gateway.view.operations import descriptors
from gateway.view.operations.names import may_remove
from gateway.view.operations.readdir import listed_entries
from gateway.view.operations.setattr import changed_bits


@dataclass(frozen=True, slots=True)
class Abilities:
    """What one user may do with one entry, by the checks that NFS makes."""

    listed: bool = False
    read: bool = False
    write: bool = False
    delete: bool = False
    # Those of the above, by name, that the policy allows and the user's own session is refused.
    refused_by_server: tuple[str, ...] = ()


class AdminNode:
    """One file under one path, as an administrator sees and changes it."""

    def __init__(self, export: Export, resolved: ResolvedPath) -> None:
        self.export = export
        self._resolved = resolved
        self._entry = resolved.entry

    @classmethod
    async def root_of(cls, export: Export) -> "AdminNode":
        return cls(export, await export.store.root())

    @classmethod
    async def of_record(cls, export: Export, record: FileRecord) -> "AdminNode":
        return cls(export, await export.store.resolve(record))

    @property
    def name(self) -> str:
        return self._entry.name

    @property
    def smb_name(self) -> str:
        return names.to_smb(self.name)

    @property
    def path(self) -> str:
        """The NFS path, in the shared view."""
        _, *below = self._resolved.components()
        return self.export.path + "".join(f"/{name}" for name, _ in below)

    @property
    def position(self) -> int:
        """Where the entry sorts in its directory's listing."""
        return self._entry.position

    @property
    def kind(self) -> Kind:
        return self._entry.record.kind

    @property
    def filehandle(self) -> bytes:
        return self.export.store.filehandle(self._entry.record)

    @property
    def file_id(self) -> int:
        return self._entry.info.file_id

    @property
    def dos_attributes(self) -> int:
        return self._entry.info.attributes

    @property
    def is_uncacheable_by_policy(self) -> bool:
        return is_uncacheable_by_policy(self.export.policy(), self._resolved)

    @property
    def is_uncacheable(self) -> bool:
        return self.is_uncacheable_by_policy or self._entry.record.nfs_metadata.uncacheable

    @property
    def scope(self) -> Scope:
        """The rules in force in the directory that holds the entry."""
        return scope_in(self.export.policy(), self._resolved.parent)

    def security_from_share_root(self) -> list[FileSecurity]:
        """Return the security of each directory from the share's root down, and last its own."""
        *_, root = steps = list(self._resolved.up_to_root())
        return [*root.above, *(step.entry.security_and_mode for step in reversed(steps))]

    async def lookup(self, name: str, afresh: bool) -> "AdminNode":
        return AdminNode(self.export, await self.export.store.lookup(self._resolved, name, afresh))

    async def stat(self) -> Stat:
        return await self.export.stat_of(self.export.policy(), self._entry)

    async def abilities_of(self, user_token: UserToken) -> Abilities:
        """Return what the user may do, leaving the client's export options aside."""
        if not (file_access := await self._access_for(user_token)):
            return Abilities()
        decision = file_access.decision
        allowed = {
            "listed": decision.visible,
            "read": decision.readable,
            "write": decision.writable,
        }
        if self._resolved.parent:
            directory = await file_access.for_path(self._resolved.parent)
            allowed["listed"] = directory.may_list and await file_access.is_listed()
            allowed["delete"] = await may_remove(directory, file_access, self.export.is_posix)
        refused = [
            name for name in allowed if allowed[name] and not await _agrees(file_access, name)
        ]
        may = allowed | dict.fromkeys(refused, False)
        return Abilities(
            may["listed"], may["read"], may["write"], may.get("delete", False), (*refused,)
        )

    async def listed_for(self, user_token: UserToken, after: int) -> "Children | None":
        """Return the entries past a position that READDIR shows the user. None if it refuses."""
        directory = await self._access_for(user_token)
        if not (directory and directory.decision.readable and await _agrees(directory, "read")):
            return None
        return self._listed(directory, after)

    async def unlisted_for(self, user_token: UserToken, after: int) -> "Children":
        """Yield the entries past a position that READDIR keeps from the user."""
        listed = await self.listed_for(user_token, after)
        shown = {child.name async for child, _ in listed} if listed else set()
        for entry in await self.export.store.listing(self._resolved):
            if entry.position > after and entry.name not in shown:
                child = AdminNode(self.export, self._resolved.child(entry))
                file_access = await child._access_for(user_token)
                yield child, file_access.decision if file_access else Decision()

    def dos_attributes_with(self, bits: Mapping[int, bool]) -> int:
        """Return the value for `set_dos_attributes` that sets and clears these bits."""
        return changed_bits(self._entry, bits)

    async def set_dos_attributes(self, attributes: int) -> None:
        await self.export.store.metadata.change(
            self.export.store.actors.service, self._resolved, None, BasicInfo(attributes=attributes)
        )

    async def set_uncacheable(self, value: bool) -> None:
        record = self._entry.record
        await self.export.store.set_nfs_metadata(
            record, record.nfs_metadata._replace(uncacheable=value), flush=True
        )

    async def replace_descriptor(self, expected: bytes, new: Descriptor) -> None:
        """Set the security descriptor. Raises CHANGED unless the present one is `expected`."""
        record, security = self._entry.record, self._entry.security
        if security.raw_descriptor != expected:
            raise FileError(Fault.CHANGED)
        if parts := descriptors.differing_parts(security.descriptor, new):
            await self.export.store.metadata.change(
                self.export.store.actors.service, self._resolved, parts
            )
        # As when an ACL is set over NFS, it alone decides from now on.
        if security.descriptor.dacl != new.dacl:
            await self.export.store.set_nfs_metadata(
                record, record.nfs_metadata._replace(execute=None, private=None, is_shut=False)
            )

    async def _access_for(self, user_token: UserToken) -> FileAccess | None:
        """Return the user's rights by this very path, whatever other hard links there are."""
        policy, user_token = self.export.policy(), await self.export.token_on_share(user_token)
        if self.export.is_posix and not await may_traverse(self._resolved, user_token, policy):
            return None
        return await FileAccess.at(self.export, policy, self._resolved, user_token)

    async def _listed(self, directory: FileAccess, after: int) -> "Children":
        async with aclosing(listed_entries(self.export, directory, after)) as batches:
            async for batch, decisions in batches:
                for entry in batch:
                    child = AdminNode(self.export, self._resolved.child(entry))
                    yield child, decisions[entry.security]


async def _agrees(file_access: FileAccess, ability: str) -> bool:
    """Return whether the actor's session has an ability, as far as opening the file shows."""
    resolved = file_access.resolved
    if ability == "write" and resolved.entry.is_directory:  # Samba opens one only to list it.
        by_share = await file_access.confirmations.share_rights(file_access.actor)
        if not (by_share & rights.WRITE_DATA and await file_access.may_enter()):
            return False
        is_in_doubt = file_access.decision.is_upper_bound
        return not is_in_doubt or (await file_access.narrowed_by_server(True)).writable
    if ability != "listed":
        wanted = {"read": rights.READ_DATA, "write": rights.WRITE_DATA, "delete": rights.DELETE}
        return await file_access.is_confirmed(wanted[ability], afresh=True)
    if not resolved.parent:
        return await file_access.is_confirmed(0, afresh=True)
    confirmations, actor = file_access.confirmations, file_access.actor
    may_list = await confirmations.grants(actor, resolved.parent, rights.LIST, afresh=True)
    return may_list and bool(await confirmations.listed(actor, resolved.parent, [resolved.entry]))


# Entries of a directory, each with one user's rights on it.
Children = AsyncGenerator[tuple[AdminNode, Decision], None]
