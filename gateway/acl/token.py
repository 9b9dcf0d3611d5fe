"""The SIDs by which a user's access is checked."""

from collections.abc import Iterable
from typing import Self

from gateway.acl.descriptor import Ace
from gateway.acl.sid import Sid


class TokenSids(frozenset[Sid]):
    """The SIDs in a user's token. The server might add those in `deny_only` too, or might not."""

    __slots__ = ("deny_only",)
    deny_only: frozenset[Sid]

    def __new__(cls, held: Iterable[Sid] = (), deny_only: Iterable[Sid] = ()) -> Self:
        token = super().__new__(cls, held)
        token.deny_only = frozenset(deny_only)
        return token

    def meets(self, ace: Ace) -> bool:
        return ace.sid in self or (ace.denies and ace.sid in self.deny_only)

    def restricted_by(self, sids: frozenset[Sid]) -> frozenset[Sid]:
        """The members of a list that takes rights away, as far as they may be the user's."""
        return sids & (self | self.deny_only)
