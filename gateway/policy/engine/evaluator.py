"""The one place where rights and visibility are decided, Access Based Enumeration included.

It is pure. An evaluation keeps what it was made from, so `explain` cannot disagree with NFS.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from gateway.acl import rights
from gateway.acl.check import posix_allows_at_once, posix_rights, windows_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.posix import access_acl
from gateway.common import dos
from gateway.policy.engine.share_access import (
    MaskOrigin,
    RightsMask,
    ShareInfo,
    allowed_by,
    share_masks,
)
from gateway.policy.model.rules import Rule, Scope
from gateway.policy.model.values import Decision, FileSecurity, Removal, UserToken

# What Samba asks of an entry before it lists it under ABE. Windows asks for SYNCHRONIZE too.
_SAMBA_LISTS = rights.READ & ~rights.SYNCHRONIZE
# What SMB clients ask for when they open a file to read, or a directory to list. Samba grants
# READ_ATTRIBUTES to everyone, and Windows to whoever may list the parent.
_TO_READ = rights.READ & ~rights.READ_ATTRIBUTES
_TO_LIST = rights.LIST | rights.SYNCHRONIZE
_EVERYTHING = RightsMask(rights.ALL, MaskOrigin.WINDOWS_ACL)
_WRITES_DATA = rights.WRITE_DATA | rights.APPEND_DATA
_CHANGES_ENTRIES = _WRITES_DATA | rights.DELETE_CHILD
# Before this version, Samba checks who may add to a directory without knowing its owner (bug
# 15648).
_OWNER_RIGHTS_COUNT_FROM = (4, 21)


@dataclass(frozen=True, slots=True)
class ExportSettings:
    """What the configuration says of an export."""

    is_posix: bool
    # Its `hide` and `offline`, as a rule without a path above all others.
    defaults: Rule
    # Whether each user's own session has the last word, so that nothing need be refused on a guess.
    acts_as_user: bool = False
    # Whether the server is on this machine, whose Unix groups are then its own.
    is_beside_server: bool = False


class Evaluation(NamedTuple):
    """A decision, with the masks and rules that it was made from."""

    decision: Decision
    # What the rights were narrowed by. The file's own ACL comes first after the share's masks.
    masks: list[RightsMask]
    # What ABE goes by, where it is on.
    listing_masks: list[RightsMask]
    hidden_by: Rule | None = None
    recall_denied_by: Rule | None = None


def to_read(security: FileSecurity) -> int:
    return _TO_LIST if security.is_directory else _TO_READ


def to_write(security: FileSecurity) -> int:
    return rights.WRITE_DATA if security.is_directory else _WRITES_DATA


class Evaluator:
    """Decides for one user, on files under the same rules."""

    def __init__(
        self, user_token: UserToken, share: ShareInfo, settings: ExportSettings, scope: Scope
    ) -> None:
        self.user_token = user_token
        self.share = share
        self.settings = settings
        self.scope = scope
        self.is_posix = settings.is_posix
        self._guesses = not (settings.acts_as_user or user_token.runs_as_root)
        self.to_be_listed = rights.READ if share.samba_version is None else _SAMBA_LISTS
        self.share_masks = share_masks(user_token.own, share, self._by_share_acl())
        self._by_share = allowed_by(self.share_masks)
        self._hidings = [
            (hiding.attributes, rule)
            for rule in scope.deciding("hide", settings.defaults)
            if (hiding := rule.settings.hide)
            and not (hiding.excepted & user_token.own.sids or user_token.is_administrator)
        ]
        offline = scope.deciding("offline", settings.defaults)
        self._denies_recall = next((r for r in offline if r.settings.offline == "deny"), None)

    def evaluate(self, security: FileSecurity) -> Evaluation:
        """Return what the user may do with a file, and whether a listing shows it.

        Under ABE it is `listed` only if the share and its ACL both give the user the right to read.
        """
        is_directory = security.is_directory
        token = self.user_token.sids
        is_offline = security.attributes & dos.OFFLINE and not is_directory
        denied_by = self._denies_recall if is_offline else None
        if not self._by_share:
            nothing = Decision(recallable=not denied_by)
            if self.user_token.is_mounter and is_directory:
                anybody_passes = not self.is_posix or access_acl(security.descriptor).other & 0o1
                nothing = replace(nothing, visible=True, passable=bool(anybody_passes))
            return Evaluation(nothing, self.share_masks, self.share_masks)

        # Samba decides what to list by the Windows check, even where its kernel decides the rest.
        by_acl, own = self._file_masks(security)
        listing_masks = [*self.share_masks, by_acl]
        passes_abe = not self.scope.has_abe or _holds(allowed_by(listing_masks), self.to_be_listed)
        hidden_by = next((r for bits, r in self._hidings if security.attributes & bits), None)

        is_split = False
        if self.is_posix and self._guesses:
            user = frozenset(self.user_token.user_sids)
            pair = rights.WRITE_DATA | (rights.TRAVERSE if is_directory else rights.READ_DATA)
            at_once = posix_allows_at_once(security.descriptor, token, user, pair)
            is_split = _holds(own.allowed, pair) and not at_once
        owned = security.descriptor.owner in self.user_token.user_sids
        withheld = self._withheld_by_mode(security, owned)
        may_traverse = _holds(own.allowed & ~withheld, rights.TRAVERSE)
        passable = is_directory and (not self.is_posix or may_traverse)
        masks = [*self.share_masks, *self._by_samba_version(security, own)]
        if withheld:
            masks.append(RightsMask(~withheld, MaskOrigin.MODE))
        if is_split and is_directory:
            masks.append(RightsMask(~_CHANGES_ENTRIES, MaskOrigin.SPLIT_GROUPS))
        is_read_only = security.attributes & dos.READ_ONLY and not is_directory
        if is_read_only and not self.user_token.is_administrator:  # MS-FSA 2.1.5.1.2.1
            masks.append(RightsMask(~_WRITES_DATA, MaskOrigin.READ_ONLY_ATTRIBUTE))
        held = allowed_by(masks)
        writable = _holds(held, to_write(security)) and (passable or not is_directory)
        decision = Decision(
            rights=held,
            listed=passes_abe and not hidden_by,
            visible=is_directory or by_acl.allowed != 0,
            readable=_holds(held, to_read(security)) and not denied_by,
            passable=passable,
            recallable=not denied_by,
            writable=writable and not denied_by,
            owned=owned,
            one_way=is_split and not is_directory,
            removal=self._removal(security, held, owned)
            if passable and not withheld & rights.DELETE_CHILD
            else Removal.NONE,
        )
        return Evaluation(decision, masks, listing_masks, hidden_by, denied_by)

    def is_sticky(self, directory: FileSecurity, owned: bool) -> bool:
        """Return whether a directory counts as sticky for this user.

        SMB does not show the bit. So unless the server has the last word, or a mode has said
        otherwise, a world-writable directory is taken to have it.
        """
        if owned or self.user_token.runs_as_root:
            return False
        if directory.sticky is not None:
            return directory.sticky
        is_guessed = self.is_posix and self._guesses
        return is_guessed and bool(access_acl(directory.descriptor).other & 0o2)

    def _withheld_by_mode(self, security: FileSecurity, owned: bool) -> int:
        """Return the rights that a remembered mode takes away, where the server could not.

        Samba leaves an owner r on a file and rwx on a directory, and has no read-only directory.
        """
        if security.mode is None or self.user_token.runs_as_root:
            return 0
        if not self.is_posix:
            return _CHANGES_ENTRIES if security.is_directory and not security.mode & 0o222 else 0
        by_bit = {0o400: rights.READ_DATA | rights.READ_EA}
        if security.is_directory:
            by_bit |= {0o200: _CHANGES_ENTRIES | rights.WRITE_EA, 0o100: rights.TRAVERSE}
        return sum(mask for bit, mask in by_bit.items() if owned and not security.mode & bit)

    def _by_share_acl(self) -> int:
        return windows_rights(self.share.descriptor, self.user_token.own.sids)

    def _by_acl(self, descriptor: Descriptor) -> int:
        return windows_rights(descriptor, self.user_token.sids)

    def _file_masks(self, security: FileSecurity) -> tuple[RightsMask, RightsMask]:
        """Return what Samba's own check allows on a file, and what its kernel leaves of that."""
        if self.user_token.runs_as_root:
            return _EVERYTHING, _EVERYTHING
        by_acl = RightsMask(self._by_acl(security.descriptor), MaskOrigin.WINDOWS_ACL)
        if not self.is_posix:
            return by_acl, by_acl
        token, user = self.user_token.sids, frozenset(self.user_token.user_sids)
        allowed = posix_rights(security.descriptor, token, user)
        return by_acl, RightsMask(allowed, MaskOrigin.POSIX_ACL)

    def _by_samba_version(self, security: FileSecurity, own: RightsMask) -> list[RightsMask]:
        """Return `own`, corrected where Samba ignores OWNER RIGHTS for adding to a directory."""
        version, token = self.share.samba_version, self.user_token.sids
        is_old = version is not None and version < _OWNER_RIGHTS_COUNT_FROM
        if not (version and is_old and security.is_directory) or self.user_token.runs_as_root:
            return [own]
        without_owner = windows_rights(replace(security.descriptor, owner=None), token)
        if not (without_owner ^ windows_rights(security.descriptor, token)) & _WRITES_DATA:
            return [own]
        if any(version) and not self.is_posix:  # Otherwise both checks must allow it.
            own = own._replace(allowed=own.allowed | without_owner & _WRITES_DATA)
        return [own, RightsMask(without_owner | ~_WRITES_DATA, MaskOrigin.OWNER_RIGHTS_IGNORED)]

    def _removal(self, directory: FileSecurity, held: int, owned: bool) -> Removal:
        """Return which of a directory's entries the user may remove."""
        if not self._by_share & rights.DELETE or (self.is_posix and not held & rights.WRITE_DATA):
            return Removal.NONE
        if not held & rights.DELETE_CHILD:  # MS-FSA 2.1.5.1.2.1
            return Removal.OWNED_BY_ENTRY if self.is_sticky(directory, owned) else Removal.BY_ENTRY
        return Removal.OWNED if self.is_sticky(directory, owned) else Removal.ALL


def _holds(granted: int, wanted: int) -> bool:
    return granted & wanted == wanted
