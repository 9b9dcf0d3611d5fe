"""Who is calling, and what an export's `clients` make of them."""

import hashlib
import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Final, TypeVar

from gateway.common.users import KerberosUser, UnixUser, User
from gateway.config.clients import Address, ClientRule, Flavor, Options

U = TypeVar("U", bound=User)

# The view that is no user's own.
SHARED: Final = 0
# Views from here up are principals'.
_FIRST_OF_PRINCIPALS = 2**31

_FIRST_UNPRIVILEGED_PORT = 1024


@dataclass(slots=True, eq=False, weakref_slot=True)
class Peer:
    """The far end of one connection."""

    address: Address
    port: int
    # Confirmed in both directions by DNS; looked up only if a rule has a wildcard.
    host_name: str = ""
    # The service address that it has connected to.
    reached: str = ""
    # By export: its rules when last asked, and what they say of this peer.
    options: dict[str, tuple[Sequence[ClientRule], Options | None]] = field(default_factory=dict)

    def has_port_for(self, options: Options) -> bool:
        """Return whether the source port passes `secure`.

        As in exports(5), Kerberos needs no such port.
        """
        is_privileged = self.port < _FIRST_UNPRIVILEGED_PORT
        return is_privileged or not options.secure or options.flavor.is_kerberos


@dataclass(frozen=True, slots=True)
class Caller:
    """Who makes one call: from where, as which user and under which security flavor."""

    peer: Peer
    # None without a credential.
    user: User | None
    flavor: Flavor
    # Callers with the same number share one client's caches.
    machine: int
    # For a client's machine credential that acts in a user's view. It has only its own rights.
    may_enter_views: bool = False


def squash(user: U | None, options: Options) -> U | UnixUser | None:
    """Apply root_squash and all_squash, as in exports(5). None is the anonymous user."""
    if user is None:
        return None
    if options.all_squash or (options.root_squash and _is_root(user)):
        if options.anonuid is None:
            return None
        return UnixUser(options.anonuid, () if options.anongid is None else (options.anongid,))
    if options.root_squash and isinstance(user, UnixUser) and 0 in user.gids:
        return UnixUser(user.uid, tuple(gid for gid in user.gids if gid))
    return user


def is_admin(user: User | None, options: Options) -> bool:
    """Return whether `root_is_admin` gives the caller an administrator's access."""
    if isinstance(user, KerberosUser):
        return user.principal == options.admin_principal
    return user is not None and user.uid == 0 and options.root_is_admin


def does_mounting(user: User | None) -> bool:
    """Return whether the caller is root, or a principal that rpc.gssd gives root."""
    if isinstance(user, KerberosUser):
        name = user.principal.rpartition("@")[0]
        is_computer = (user.account_name or name).endswith("$")
        return is_computer or name.startswith(("host/", "nfs/", "root/")) or _is_root(user)
    return user is not None and _is_root(user)


def _is_root(user: User) -> bool:
    if isinstance(user, UnixUser):
        return user.uid == 0
    return user.principal.casefold().startswith("root@") or user.account_name.casefold() == "root"


def label_of(user: User | None) -> int | str | None:
    """Return a user's uid or principal. The two types keep one from passing for the other."""
    return user.principal if isinstance(user, KerberosUser) else user.uid if user else None


def view_of(user: User) -> int:
    """Return the number of a user's private view, as filehandles carry it.

    Two principals whose hashes collide share a client's caches, but never each other's rights.
    """
    if isinstance(user, UnixUser):
        return min(user.uid + 1, 2**32 - 1)  # The last uid is nobody's: it is the -1 of chown.
    digest = hashlib.blake2b(user.principal.casefold().encode(), digest_size=4).digest()
    return _FIRST_OF_PRINCIPALS | int.from_bytes(digest)


def uid_in(view: int) -> int | None:
    """Return the uid that owns a private view. None if a principal does."""
    return view - 1 if view < _FIRST_OF_PRINCIPALS else None


def flavors_in(view: int, flavors: Iterable[Flavor]) -> list[Flavor]:
    """Return the flavors to offer in a view, once each.

    AUTH_SYS is left out of a principal's view, which it could not enter.
    """
    offered = list(dict.fromkeys(flavors))
    return [f for f in offered if f.is_kerberos or view < _FIRST_OF_PRINCIPALS] or offered


def parse_address(host: str) -> Address:
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
