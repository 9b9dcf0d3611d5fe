"""What all users of an export share."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cachetools import TTLCache

from gateway.acl import mode, nfs4, posix
from gateway.acl.principal import Principals, sids_of
from gateway.acl.sid import Sid
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.text import Complaints
from gateway.common.users import User
from gateway.config.clients import ClientRule, Flavor, Options, options_for
from gateway.config.schema import ExportConfig
from gateway.database.records import FileRecord, Kind
from gateway.policy.answers import Answers
from gateway.policy.client import PolicyClient
from gateway.policy.values import Subject
from gateway.store.entries import Entry
from gateway.store.store import Store
from gateway.view.caller import SHARED, Caller, Peer, squash, view_of
from gateway.view.node import NOBODY, PRIVATE_FILE_SYSTEM, Nfs4Acl, Stat
from gateway.view.shared_cache import Turns

_complaints = Complaints(logging.getLogger(__name__))

_LOOKS_SECONDS = 60
_SYMLINK = Kind.SYMLINK
_SIZED = (Kind.FILE, Kind.DIRECTORY)


class Looks(NamedTuple):
    """How a descriptor shows in `ls -l`."""

    mode: int
    uid: int
    gid: int


class Export:
    def __init__(
        self,
        config: ExportConfig,
        rules: Sequence[ClientRule],
        store: Store,
        policy: PolicyClient,
        mounted_on: int,
    ) -> None:
        self.path = config.path
        self.is_posix = config.acl == "posix"
        self.chmod = config.chmod
        self.has_shared_path = config.shared_path
        self.rules = rules
        self.store = store
        self.turns = Turns()
        self.holders: Counter[tuple[FileRecord, User | None]] = Counter()
        self._policy = policy
        self._mounted_on = mounted_on
        self._looks: TTLCache[Subject, Looks] = TTLCache(20_000, _LOOKS_SECONDS)
        self._acls: TTLCache[Subject, Nfs4Acl] = TTLCache(20_000, _LOOKS_SECONDS)

    def answers(self) -> Answers:
        return self._policy.current(self.path)

    def options_for(self, peer: Peer) -> Options | None:
        if self.path not in peer.options:
            peer.options[self.path] = options_for(self.rules, peer.address, peer.host_name)
        return peer.options[self.path]

    def flavors_for(self, peer: Peer) -> list[Flavor]:
        options = self.options_for(peer)
        return options.flavors if options else []

    def is_barred(self, caller: Caller) -> bool:
        """Whether its client is admitted, but only with another flavor."""
        options = self.options_for(caller.peer)
        return options is not None and options.under(caller.flavor) is None

    def nearest_options(self, caller: Caller) -> Options | None:
        """What would hold once the caller had been steered to another flavor, if need be."""
        options = self.options_for(caller.peer)
        return options and options.nearest(caller.flavor)

    def is_offered(self, caller: Caller, view: int) -> bool:
        if self.options_for(caller.peer) is None:
            return False
        if view == SHARED:
            return self.has_shared_path
        options = self.nearest_options(caller)
        user = squash(caller.user, options) if options else None
        return caller.may_enter_views or (user is not None and view == view_of(user))

    def admit(self, caller: Caller) -> Options:
        peer = caller.peer
        if (preferred := self.options_for(peer)) is None:
            _complaints.warn(f"refused {peer.address} on {self.path}: it is not in `clients`")
            raise FileError(Fault.DENIED)
        if (options := preferred.under(caller.flavor)) is None:
            raise FileError(Fault.WRONG_FLAVOR)
        if not peer.has_port_for(options):
            _complaints.warn(
                f"refused {peer.address} on {self.path}: it connects from a port above 1023, "
                "which needs the option `insecure`"
            )
            raise FileError(Fault.NOT_PERMITTED)
        return options

    async def looks(self, answers: Answers, subjects: Iterable[Subject]) -> dict[Subject, Looks]:
        found, missing = {}, []
        for subject in set(subjects):
            try:
                found[subject] = self._looks[subject]
            except KeyError:
                missing.append(subject)
        if missing:
            sids = set[Sid]().union(*(sids_of(subject.descriptor) for subject in missing))
            principals = await answers.principals(sids)
            for subject in missing:
                found[subject] = self._looks[subject] = self._looks_of(subject, principals)
        return found

    async def acl(self, answers: Answers, subject: Subject) -> Nfs4Acl:
        known = self._acls.get(subject)
        if known is None:
            principals = await answers.principals(sids_of(subject.descriptor))
            convert = nfs4.from_posix if self.is_posix else nfs4.from_windows
            known = self._acls[subject] = convert(subject.descriptor, principals)
        return known

    async def describe(
        self, answers: Answers, entry: Entry, by_policy: bool = False, view: int = SHARED
    ) -> Stat:
        looks = await self.looks(answers, [entry.subject])
        return self.stat(entry, looks[entry.subject], by_policy, view)

    def stat(self, entry: Entry, looks: Looks, by_policy: bool, view: int) -> Stat:
        """`by_policy`: whether it is uncacheable whatever its own mark says."""
        record, info, (bits, uid, gid) = entry.record, entry.info, looks
        if record.kind is _SYMLINK:
            bits = 0o777
        elif record.marks.execute is not None:
            bits &= record.marks.execute | 0o666
        return Stat(
            record.kind,
            self.store.handle(record, view),
            PRIVATE_FILE_SYSTEM if view else self.store.number,
            record.number,
            self._mounted_on if record is self.store.root_record and not view else record.number,
            (entry.change + by_policy) % 2**64,
            info.size if record.kind in _SIZED else len(entry.target),
            info.allocated,
            info.links,
            bits,
            uid,
            gid,
            info.created,
            info.accessed,
            info.modified,
            info.changed,
            info.attributes,
            record.marks.uncacheable or by_policy,
        )

    def _looks_of(self, subject: Subject, principals: Principals) -> Looks:
        descriptor = subject.descriptor
        if self.is_posix:
            bits = posix.access_acl(descriptor).mode
        else:
            bits = mode.windows_mode(descriptor, principals, subject.is_directory)
        if subject.attributes & dos.READ_ONLY and not subject.is_directory:
            bits &= ~0o222
        return Looks(
            bits,
            _unix_id(descriptor.owner, principals, is_group=False),
            _unix_id(descriptor.group, principals, is_group=True),
        )


def _unix_id(sid: Sid | None, principals: Principals, is_group: bool) -> int:
    principal = principals.get(sid) if sid else None
    if principal is None or principal.unix_id is None or principal.is_group != is_group:
        return NOBODY
    return principal.unix_id
