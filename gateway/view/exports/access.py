"""One caller's access to an export's files. Whatever is not on an open file starts here."""

from collections.abc import Hashable
from contextlib import aclosing
from dataclasses import dataclass, replace

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.common.users import UnixUser, User
from gateway.config.clients import Options
from gateway.database.records import FileRecord, Kind
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.rules import Scope
from gateway.policy.model.values import (
    ADMINISTRATOR,
    ANONYMOUS,
    MOUNTER,
    OPEN_TO_ALL,
    Decision,
    FileSecurity,
    Removal,
    UserToken,
    file_security,
)
from gateway.store.actors import Actor
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.lookup.confirmations import Confirmations
from gateway.view.exports.export import Export
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.exports.on_demand import SNAPSHOTS
from gateway.view.interface.caller import SHARED, Caller, does_mounting, is_admin, squash

# The -1 of chown, which no account has. It stands for a squashed caller where there are guests.
_NO_USER = UnixUser(2**32 - 1, ())


@dataclass(slots=True)
class FileAccess:
    """A file's current path, with the policy's decision on what one user may do with it.

    `actor` does the work for them. If that is their own session, it must agree with the decision.
    """

    resolved: ResolvedPath
    decision: Decision
    user_token: UserToken
    policy: PolicyCache
    actor: Actor
    confirmations: Confirmations

    @classmethod
    async def at(
        cls,
        export: Export,
        policy: PolicyCache,
        resolved: ResolvedPath,
        user_token: UserToken,
        user: User | None = None,
    ) -> "FileAccess":
        """Return the user's rights at a path. The right to traverse it must have been checked."""
        decision = await _decide(policy, user_token, resolved, resolved.entry.security_and_mode)
        actor = export.actor_for(user_token, user)
        return cls(resolved, decision, user_token, policy, actor, export.store.confirmations)

    @property
    def may_list(self) -> bool:
        """Whether READDIR shows any entries.

        With mode r-- Samba can stat none, and so lists none.
        """
        return self.decision.readable and self.decision.passable

    @property
    def acts_as_owner(self) -> bool:
        return self.decision.owned or self.user_token.runs_as_root

    async def for_path(self, resolved: ResolvedPath) -> "FileAccess":
        """Return the same user's rights on another file, such as an entry of this directory."""
        security = resolved.entry.security_and_mode
        decision = await _decide(self.policy, self.user_token, resolved, security)
        return FileAccess(
            resolved, decision, self.user_token, self.policy, self.actor, self.confirmations
        )

    async def require_visible(self, is_open: bool = False) -> None:
        """Raise DENIED unless the user may learn that the file exists, and its attributes.

        The server need not be asked about one that the user has open.
        """
        if self.resolved.parent is None:
            return
        # What a listing shows anyway is no secret.
        is_visible = self.decision.visible or (
            await self.is_listed() and (await self.for_path(self.resolved.parent)).decision.readable
        )
        if is_visible and (is_open or await self.confirmations.may_stat(self.actor, self.resolved)):
            return
        # Never NOT_FOUND: the client would cache that for all its users, the owner included.
        raise FileError(Fault.DENIED)

    async def is_listed(self) -> bool:
        """Return whether the policy lets a listing show the entry."""
        has_sambas_abe = self.policy.state.has_abe
        return (await self.on_name_itself() if has_sambas_abe else self.decision).listed

    async def on_name_itself(self, with_mode: bool = True) -> Decision:
        """Return the decision, which for a symlink on the server's disk is not its target's.

        Samba shows no ACL for the symlink, so only a user's own session can tell.
        """
        entry = self.resolved.entry
        security = entry.security
        if entry.info.is_by_symlink and not self.actor.is_service:
            security = file_security(OPEN_TO_ALL.raw_descriptor, security.attributes)
        elif with_mode:
            return self.decision
        return await _decide(self.policy, self.user_token, self.resolved, security)

    async def may_enter(self) -> bool:
        """Return whether the user may look names up in the directory."""
        return self.decision.passable and await self.confirmations.may_traverse(
            self.actor, self.resolved
        )

    async def is_confirmed(self, wanted: int, afresh: bool = False) -> bool:
        """Return whether the actor can open the file so. It is for what no SMB request will do."""
        return await self.confirmations.grants(self.actor, self.resolved, wanted, afresh)

    async def narrowed_by_server(self, may_change: bool) -> Decision:
        """Return the decision, less what the actor cannot open the file for."""
        decision, is_directory = self.decision, self.resolved.entry.is_directory
        if decision.readable and not await self.is_confirmed(rights.READ_DATA):
            decision = replace(decision, readable=False)
        # Samba opens no directory for those who may not list it.
        can_ask = may_change and decision.writable and (decision.readable or not is_directory)
        if can_ask and not await self.is_confirmed(rights.WRITE_DATA):
            kept = decision.rights & ~rights.CHANGES
            decision = replace(decision, rights=kept, writable=False, removal=Removal.NONE)
        return decision

    def require(self, wanted: int, otherwise: Fault = Fault.DENIED) -> None:
        """Raise unless the user holds every right in the access mask."""
        if not self.decision.holds(wanted):
            raise FileError(otherwise)


class AccessContext:
    """One caller at one export, in one view, after squashing.

    Making one fails if the export does not admit the caller's address, port or flavor.
    """

    def __init__(self, export: Export, caller: Caller, view: int) -> None:
        self.export = export
        self.config = export.config
        self.caller = caller
        self.view = view
        self.options: Options = export.admit(caller)
        # No session but its owner's works in a home folder.
        self.is_administrator = is_admin(caller.user, self.options) and not self.config.per_user
        self.user = caller.user if self.is_administrator else squash(caller.user, self.options)
        if not export.is_offered(caller, view):
            raise FileError(Fault.STALE if view == SHARED else Fault.DENIED)

    @property
    def client_cache_key(self) -> tuple[int, int]:
        """A key that is the same for all callers who share a client's cached listings."""
        return self.caller.machine, self.view

    async def access_to(self, record: FileRecord) -> FileAccess:
        """Find the file's current path, and return the caller's rights on it.

        It requires no right on the file itself: the operation must, with `FileAccess.require`.

        Raises DENIED for an anonymous caller below the export's root, unless they are to mount a
        directory, and on a POSIX export if the caller may traverse none of the file's paths. Raises
        STALE if the file cannot be found.
        """
        policy = self.export.policy()
        store = self.export.store
        user_token = await self.user_token(policy)
        is_root = record is store.root_record
        may_mount = user_token.is_mounter and record.kind is Kind.DIRECTORY
        if user_token.is_anonymous and not (is_root or may_mount):
            raise FileError(Fault.DENIED)
        resolved = await retry_if_changed(lambda: store.resolve(record))
        if is_root:
            file_access = await FileAccess.at(self.export, policy, resolved, user_token, self.user)
            if self.export.is_posix and not await may_traverse(resolved, user_token, policy):
                file_access.decision = Decision()  # Whoever mounts must still be able to stat it.
            return file_access
        has_choice = self.export.acts_as_user and any(
            len(step.record.places) > 1 for step in resolved.up_to_root()
        )
        if has_choice or not await self._may_reach(resolved, user_token, policy):
            resolved = await retry_if_changed(
                lambda: self._reachable_path(record, user_token, policy)
            )
        return await FileAccess.at(self.export, policy, resolved, user_token, self.user)

    async def user_token(self, policy: PolicyCache) -> UserToken:
        if self.is_administrator:
            return ADMINISTRATOR
        export, user_token = self.export, ANONYMOUS
        if user := self.user or (_NO_USER if export.config.guests else None):
            user_token = await policy.user_token(user)
        has_no_session = user_token.is_anonymous or (
            export.acts_as_user and user_token.own.uid == 0
        )
        if has_no_session and not export.owner and does_mounting(self.caller.user):
            return MOUNTER
        return await export.token_on_share(user_token, user)

    async def snapshots_of(self, directory: FileAccess) -> list[str]:
        """Return the names of the snapshots that the caller is offered in a directory."""
        store = self.export.store
        is_offered = self.export.config.has_snapshots and not directory.user_token.is_anonymous
        if store.basis.is_snapshot or not is_offered:
            return []
        return await store.snapshots(directory.actor, directory.resolved)

    async def is_snapshot_store(self, directory: FileAccess, entry: Entry) -> bool:
        """Return whether this is where Samba keeps its snapshots, at the top of the share.

        SMB cannot open what is in there, so the gateway's own `.snapshots` takes its place.
        """
        is_there = entry.name == SNAPSHOTS and entry.is_directory and not directory.resolved.path
        if not (is_there and await self.snapshots_of(directory)):
            return False
        return await self.export.store.holds_snapshots(directory.resolved.child(entry))

    def has_open(self, record: FileRecord) -> bool:
        return (record, self.user) in self.export.open_counts

    def in_doubt_key(self, directory: ResolvedPath, name: str) -> Hashable:
        """Return the key under which this caller's unanswered change to a name is kept."""
        return self.client_cache_key, self.user, directory.place_of(name)

    async def in_doubt(self, actor: Actor, key: Hashable, request: object) -> InDoubtRequest | None:
        """Return this request if it went unanswered before, once nothing more can come of that.

        Until the user has signed in again, their lost session may still be at work.
        """
        if pending := self.export.in_doubt.find(key, request):
            await self.export.store.confirmations.share_access(actor, afresh=True)
        return pending

    async def lookup_uncached(self, directory: ResolvedPath, name: str) -> ResolvedPath | None:
        """Ask the SMB server which file has a name. None if it is free.

        The cache will not do, since its word that a name is free cannot be verified through a
        handle.
        """
        try:
            return await self.export.store.lookup(directory, name, afresh=True)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return None

    def require_writable(self) -> None:
        if not self.options.writable:
            raise FileError(Fault.READ_ONLY)

    async def _may_reach(
        self, resolved: ResolvedPath, user_token: UserToken, policy: PolicyCache
    ) -> bool:
        return not self.export.is_posix or await may_traverse(resolved, user_token, policy)

    async def _reachable_path(
        self, record: FileRecord, user_token: UserToken, policy: PolicyCache
    ) -> ResolvedPath:
        """Return one of the file's names that the user can reach.

        A link in one user's closed directory must not shut others out of their own.
        """
        store, actor = self.export.store, self.export.actor_for(user_token, self.user)
        async with aclosing(store.paths(record)) as paths:
            async for resolved in paths:
                may_reach = await self._may_reach(resolved, user_token, policy)
                if may_reach and await store.confirmations.may_stat(actor, resolved):
                    return resolved
        raise FileError(Fault.DENIED)


async def _decide(
    policy: PolicyCache, user_token: UserToken, resolved: ResolvedPath, security: FileSecurity
) -> Decision:
    decision = await policy.decision(user_token, security, scope_in(policy, resolved.parent))
    if user_token.is_mounter:  # No session of theirs would refuse what the policy let through.
        is_directory = security.is_directory
        return Decision(visible=is_directory, passable=is_directory and decision.passable)
    return decision


def scope_in(policy: PolicyCache, directory: ResolvedPath | None) -> Scope:
    """Return the rules in force for a directory's entries.

    With None, those for an export's root.
    """
    return policy.scopes.at(directory.components() if directory else ())


def listings_vary(export: Export, policy: PolicyCache, directory: ResolvedPath) -> bool:
    """Return whether two users may be shown different entries. In their own sessions any may."""
    return export.acts_as_user or scope_in(policy, directory).listings_vary


def is_uncacheable_by_policy(policy: PolicyCache, resolved: ResolvedPath) -> bool:
    """Return whether ABE or a rule sets attribute 88 of a directory, or 87 of a file."""
    if resolved.entry.is_directory:
        return scope_in(policy, resolved).listings_vary
    return scope_in(policy, resolved.parent).is_uncacheable(resolved.entry.name)


async def may_traverse(resolved: ResolvedPath, user_token: UserToken, policy: PolicyCache) -> bool:
    """Return whether the user may traverse every directory above. No rule bears on that."""
    decisions = await policy.decisions(
        user_token, resolved.ancestor_security(), policy.scopes.plain
    )
    return all(decision.passable for decision in decisions.values())
