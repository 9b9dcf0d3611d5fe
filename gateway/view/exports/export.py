"""What all users of an export share."""

import logging
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from gateway.common.errors import Fault, FileError
from gateway.common.mutexes import KeyedMutexes
from gateway.common.text import RateLimitedLog
from gateway.common.users import User
from gateway.config.clients import ClientRule, Flavor, Options, options_for
from gateway.config.schema import ExportConfig
from gateway.database.records import NO_NFS_METADATA, FileRecord, Kind
from gateway.policy.client.cache import PolicyCache
from gateway.policy.client.connection import PolicyClient
from gateway.policy.model.values import ANONYMOUS, UserToken
from gateway.store.actors import Actor
from gateway.store.change_attribute import change_attribute
from gateway.store.entries import Entry
from gateway.store.store import Store
from gateway.view.exports.accounts import UserAccounts
from gateway.view.exports.client_cache import LastUsers
from gateway.view.exports.in_doubt import InDoubtRequests
from gateway.view.exports.unix_attributes import DescriptorMapper, UnixAttributes, as_shown
from gateway.view.interface.caller import SHARED, Caller, Peer, squash, view_of
from gateway.view.interface.node import PRIVATE_FILE_SYSTEM, Stat

_warnings = RateLimitedLog(logging.getLogger(__name__))

_SYMLINK, _DIRECTORY = Kind.SYMLINK, Kind.DIRECTORY
_SIZED = (Kind.FILE, Kind.DIRECTORY)


class Export:
    """One export: its store, its policy, and the rules on who may mount it.

    A home folder or a snapshot is one too, with the settings of its `parent`.
    """

    def __init__(
        self,
        config: ExportConfig,
        client_rules: Sequence[ClientRule],
        store: Store,
        policy_client: PolicyClient,
        path: str,
        owner_domain: str,
    ) -> None:
        self.path = path
        self.parent: Export | None = None
        # The SID of the only user who may use it, if it is a home folder or a snapshot of one.
        self.owner = ""
        self.owner_domain = owner_domain
        self.store = store
        self.last_users = LastUsers()
        self.in_doubt = InDoubtRequests()
        self.open_counts: Counter[tuple[FileRecord, User | None]] = Counter()
        # What each user was last shown of a file that they have open, for use while the policy
        # service is down.
        self.last_stats: dict[tuple[FileRecord, User | None], tuple[UnixAttributes, bool]] = {}
        # Held while a file's ACL and what is kept of its mode are changed together.
        self.mode_mutexes = KeyedMutexes()
        self.audit = policy_client.audit
        self._policy_client = policy_client
        self._mounted_on = pseudo_number(path)
        self._mappers: dict[tuple[int, bool, bool], DescriptorMapper] = {}
        connections = store.connections
        self.accounts = UserAccounts(self.policy, lambda: connections.target.credentials.username)
        if path == config.path:
            connections.fencing.end_user_session = self._end_user_session
        self.configure(config, client_rules)

    def below(self, name: str, store: Store, owner: str = "") -> "Export":
        """Return the export of one of this one's home folders or snapshots."""
        path = f"{self.path}/{name}"
        child = Export(
            self.config, self.client_rules, store, self._policy_client, path, self.owner_domain
        )
        child.parent, child.owner = self, owner or self.owner
        return child

    def configure(self, config: ExportConfig, client_rules: Sequence[ClientRule]) -> None:
        """Put a configuration into force.

        `client_rules` are its `clients`, with their hosts' addresses.
        """
        self.config = config
        self.client_rules = client_rules
        self.is_posix = config.acl == "posix"
        self.acts_as_user = config.act_as == "user"
        self.chmod = config.chmod
        self._is_cautious = config.modes == "cautious"
        self.has_shared_path = config.shared_path

    def policy(self) -> PolicyCache:
        """Return the export's current policy. Raises UnavailableError while there is none."""
        return self._policy_client.current(self.config.path)

    def actor_for(self, user_token: UserToken, user: User | None = None) -> Actor:
        """Return whose SMB session works for a user. `user` is as a request has named them."""
        if user_token.is_administrator or user_token.is_mounter:
            return self.store.actors.service
        return self.store.actors.of(lambda: self.accounts.of(user_token, user))

    async def token_on_share(self, user_token: UserToken, user: User | None = None) -> UserToken:
        """Return a user's token, with what only their own session can tell of it."""
        if self.owner and self.owner not in user_token.own.user_sids:
            return ANONYMOUS
        if not self.acts_as_user or user_token.is_anonymous or user_token.is_administrator:
            return user_token
        access = await self.store.confirmations.share_access(self.actor_for(user_token, user))
        return replace(user_token, runs_as_root=True) if access.is_root else user_token

    async def _end_user_session(self, name: str, session: int) -> None:
        if account := await self.accounts.named(name):
            await self.store.connections.actors.end_session(account, session)

    async def outage(self) -> str:
        """Why nobody can be served from it. Empty if they can."""
        try:
            self.policy()
        except FileError as error:
            return str(error)
        return await self.store.readiness.outage()

    def options_for(self, peer: Peer) -> Options | None:
        """Return the options of the `clients` rule that matches the peer. None if none does."""
        client_rules, options = peer.options.get(self.config.path, (None, None))
        if client_rules is not self.client_rules:
            options = options_for(self.client_rules, peer.address, peer.host_name)
            options = options if self.config.admits_host(peer.address) else None
            peer.options[self.config.path] = self.client_rules, options
        return options

    def flavors_for(self, peer: Peer) -> list[Flavor]:
        options = self.options_for(peer)
        return options.flavors if options else []

    def is_wrong_flavor(self, caller: Caller) -> bool:
        """Return whether the caller's client is admitted, but only with another flavor."""
        options = self.options_for(caller.peer)
        return options is not None and options.under(caller.flavor) is None

    def nearest_options(self, caller: Caller) -> Options | None:
        """Return the options that would hold once the caller had changed to an accepted flavor."""
        options = self.options_for(caller.peer)
        return options and options.nearest(caller.flavor)

    def is_offered(self, caller: Caller, view: int) -> bool:
        """Return whether the export exists for this caller in this view."""
        if self.options_for(caller.peer) is None:
            return False
        if view == SHARED:
            return self.has_shared_path
        options = self.nearest_options(caller)
        user = squash(caller.user, options) if options else None
        return caller.may_enter_views or (user is not None and view == view_of(user))

    def admit(self, caller: Caller) -> Options:
        """Return the caller's options, or raise if its address, flavor or port is refused."""
        peer = caller.peer
        if (preferred := self.options_for(peer)) is None:
            is_listed = options_for(self.client_rules, peer.address, peer.host_name)
            why = "`hosts_allow` or `hosts_deny` bars it" if is_listed else "it is not in `clients`"
            _warnings.warn(f"refused {peer.address} on {self.path}: {why}")
            raise FileError(Fault.DENIED)
        if (options := preferred.under(caller.flavor)) is None:
            raise FileError(Fault.WRONG_FLAVOR)
        if not peer.has_port_for(options):
            _warnings.warn(
                f"refused {peer.address} on {self.path}: it connects from a port above 1023, "
                "which needs the option `insecure`"
            )
            raise FileError(Fault.NOT_PERMITTED)
        return replace(options, writable=False) if self.store.basis.is_snapshot else options

    def mapper(self, policy: PolicyCache) -> DescriptorMapper:
        key = policy.state.accounts_epoch, self.is_posix, self._is_cautious
        if key not in self._mappers:
            self._mappers = {key: DescriptorMapper(*key[1:], self.owner_domain)}
        return self._mappers[key]

    async def stat_of(
        self,
        policy: PolicyCache,
        entry: Entry,
        uncacheable_by_policy: bool = False,
        view: int = SHARED,
    ) -> Stat:
        """Return one entry's attributes, looking up its owner and group if need be."""
        unix_attributes = await self.mapper(policy).unix_attributes(policy, [entry.security])
        return self.stat(entry, unix_attributes[entry.security], uncacheable_by_policy, view)

    def stat(
        self, entry: Entry, unix_attributes: UnixAttributes, uncacheable_by_policy: bool, view: int
    ) -> Stat:
        """Return an entry's attributes.

        `uncacheable_by_policy` is whether a rule or ABE makes it uncacheable.
        """
        record = entry.record
        info = entry.info
        (bits, uid, owner, gid, group) = unix_attributes
        if record.kind is _SYMLINK:
            bits = 0o777
        elif record.nfs_metadata is not NO_NFS_METADATA:
            bits = as_shown(entry, bits, self.is_posix, self._is_cautious)
        file_system = PRIVATE_FILE_SYSTEM if view else self.store.number
        is_mount_point = record is self.store.root_record and not view
        mounted_on = self._mounted_on if is_mount_point else record.number
        # A rule that sets attribute 87 or 88 has changed the attributes too.
        change = (change_attribute(record, info, entry.security) + uncacheable_by_policy) % 2**64
        size = info.size if record.kind in _SIZED else len(entry.target)
        # Of a directory 1 says that its subdirectories are not counted, as on Btrfs.
        links = min(info.links, 1) if record.kind is _DIRECTORY else info.links
        uncacheable = record.nfs_metadata.uncacheable or uncacheable_by_policy
        filehandle = self.store.filehandle(record, view)
        # By position, since READDIR does this for every entry and keywords take over twice as long.
        return Stat(
            record.kind, filehandle, file_system, record.number, mounted_on,
            change, size, info.allocated, links, bits, uid, gid,
            info.created, info.accessed, info.modified, record.version.ctime,
            info.attributes, uncacheable, owner, group,
        )  # fmt: skip


def pseudo_number(path: str) -> int:
    """Return a pseudo directory's fileid.

    It depends on the path alone, so that filehandles outlast a change to the list of exports.
    """
    return zlib.crc32(path.encode()) or 1
