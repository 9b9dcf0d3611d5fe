"""What the policy service is asked about and what it answers. policy.proto explains the fields."""

import functools
import hashlib
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Final, NamedTuple

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, CLOSED, DACL_PROTECTED, Ace, Descriptor
from gateway.acl.sid import ADMINISTRATORS, EVERYONE, ROOT, ROOT_GROUP, SIGNED_IN, Sid
from gateway.acl.token import TokenSids
from gateway.common import dos
from gateway.config.schema import USER_LISTS, ExportConfig
from gateway.policy.model.rules import Rule

_DECISIVE_ATTRIBUTES = dos.READ_ONLY | dos.HIDDEN | dos.SYSTEM | dos.DIRECTORY | dos.OFFLINE


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=7).digest())


@dataclass(frozen=True, slots=True)
class UserToken:
    """A user's SIDs, as the SMB server would put them in a token (MS-DTYP 2.5.2).

    policy.proto calls it Identity.
    """

    name: str
    user_sids: tuple[Sid, ...]
    group_sids: frozenset[Sid]
    uid: int | None = None
    primary_group: Sid | None = None
    deny_only_sids: frozenset[Sid] = frozenset()
    has_hosts_groups: bool = False
    runs_as_root: bool = False
    is_guest: bool = False
    # The user who connects, if the share forces this other token on them for its files.
    signed_in: "UserToken | None" = None
    # Anonymous, but root or a machine, who may pass directories in order to mount them.
    is_mounter: bool = False
    # Root, on a client with `root_is_admin`.
    is_administrator: bool = False
    # The account's own primary group, where `primary_group` may be a Unix one. It is not sent.
    primary_sid: Sid | None = field(default=None, compare=False)
    sids: TokenSids = field(init=False, compare=False)
    # The same for as long as the account is, whatever happens to its groups.
    account_digest: int = field(init=False, compare=False)
    _hash: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        held = (*self.user_sids, *self.group_sids)
        object.__setattr__(self, "sids", TokenSids(held, self.deny_only_sids))
        account = "".join(self.own.user_sids[:1])
        object.__setattr__(self, "account_digest", _digest(account.encode()))
        object.__setattr__(self, "_hash", hash((self.sids, self.signed_in)))

    @property
    def own(self) -> "UserToken":
        """The user's own token, whatever the share forces."""
        return self.signed_in or self

    @property
    def account_name(self) -> str:
        """The name of the user's own account, without its domain."""
        return self.own.name.rpartition("\\")[2]

    def __hash__(self) -> int:
        return self._hash

    @property
    def is_anonymous(self) -> bool:
        return not self.user_sids


ANONYMOUS: Final = UserToken("anonymous", (), frozenset())
MOUNTER: Final = replace(ANONYMOUS, is_mounter=True)
ADMINISTRATOR: Final = UserToken(
    "root", (ROOT,), SIGNED_IN | {ADMINISTRATORS, ROOT_GROUP}, 0, ROOT_GROUP,
    runs_as_root=True, is_administrator=True,
)  # fmt: skip


class FileSecurity(NamedTuple):
    """A file's descriptor, DOS attributes and mode: all of it that a decision depends on.

    A large directory has only a handful of distinct ones. policy.proto calls it Entry.
    """

    raw_descriptor: bytes
    attributes: int
    digest: int
    # As in NfsMetadata. The server knows of neither.
    mode: int | None = None
    sticky: bool | None = None

    @property
    def is_directory(self) -> bool:
        return bool(self.attributes & dos.DIRECTORY)

    @property
    def descriptor(self) -> Descriptor:
        return _parse(self.raw_descriptor)

    @property
    def acl_digest(self) -> int:
        """A number for the ACL alone. It is stored, so it must stay the same in every release."""
        return _acl_digest(self.raw_descriptor)


def file_security(raw_descriptor: bytes, attributes: int) -> FileSecurity:
    return _interned(raw_descriptor, attributes & _DECISIVE_ATTRIBUTES)


@functools.lru_cache(maxsize=4096)
def _interned(raw_descriptor: bytes, attributes: int) -> FileSecurity:
    return FileSecurity(raw_descriptor, attributes, _digest(raw_descriptor) ^ attributes)


@functools.lru_cache(maxsize=4096)
def _parse(raw_descriptor: bytes) -> Descriptor:
    try:
        return Descriptor.unpack(raw_descriptor)
    except ValueError:
        return CLOSED


@functools.lru_cache(maxsize=4096)
def _acl_digest(raw_descriptor: bytes) -> int:
    descriptor = _parse(raw_descriptor)
    return _digest(
        Descriptor(None, None, descriptor.dacl, descriptor.control & DACL_PROTECTED).pack()
    )


# A file that everybody may use, so that a decision on it shows what the share alone allows.
OPEN_TO_ALL: Final = file_security(
    Descriptor(None, None, (Ace(ALLOW, 0, rights.ALL, EVERYONE),)).pack(), 0
)


class Removal(IntEnum):
    """Which entries of a directory a user may remove."""

    NONE = 0
    OWNED = 1
    BY_ENTRY = 2
    ALL = 3
    OWNED_BY_ENTRY = 4


@dataclass(frozen=True, slots=True)
class Decision:
    """What one user may do with one file. `listed` is the outcome of ABE and the hiding rules."""

    # The access mask. The names below are those of the protobuf message.
    rights: int = 0
    listed: bool = False
    # Whether the user may stat it.
    visible: bool = False
    readable: bool = False
    # Whether the user may traverse the directory.
    passable: bool = False
    # False for an offline file that a rule keeps closed.
    recallable: bool = False
    writable: bool = False
    owned: bool = False
    removal: int = Removal.NONE
    # Whether it may be opened to read or to write, but not for both at once.
    one_way: bool = False
    # Whether this is only the most that the user's own session might be allowed.
    is_upper_bound: bool = False

    def holds(self, wanted: int) -> bool:
        return self.rights & wanted == wanted

    @property
    def is_updatable(self) -> bool:
        """Whether a file may be opened to read and to write at once."""
        return self.readable and self.writable and not self.one_way

    def lets_remove(self, entry: "Decision") -> bool:
        """Return whether the user may remove the entry from this directory."""
        if self.removal == Removal.OWNED:
            return entry.owned
        if self.removal == Removal.BY_ENTRY:
            return entry.holds(rights.DELETE)
        if self.removal == Removal.OWNED_BY_ENTRY:
            return entry.owned and entry.holds(rights.DELETE)
        return self.removal == Removal.ALL


@dataclass(frozen=True, slots=True)
class ExportState:
    """One export, as the policy service's heartbeat tells of it."""

    export: str
    fingerprint: str
    epoch: int
    has_abe: bool
    outage: str
    rules: tuple[Rule, ...]
    accounts_epoch: int


def export_fingerprint(export: ExportConfig) -> str:
    """Return the settings of an export on which a gateway and the policy service must agree."""
    options = {key: ",".join(sorted(getattr(export, key))) for key in (*USER_LISTS, "hide")}
    options["read_only"] = "true" if export.is_read_only else ""
    options["offline"] = "deny" if export.offline == "deny" else ""
    options["act_as"] = "user" if export.act_as == "user" else ""
    options |= {key: getattr(export, key) for key in ("force_user", "force_group")}
    options |= {
        key: export.guest_account * getattr(export, key) for key in ("guests", "guest_only")
    }
    options["per_user"] = "true" if export.per_user else ""
    words = (f"{key}={value}" for key, value in options.items() if value)
    return " ".join((str(export.share), export.acl, *words))
