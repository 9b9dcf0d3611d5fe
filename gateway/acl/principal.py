"""What a SID is called on the Unix side."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import UNIX_GROUPS, UNIX_USERS, Sid, member, rid_in


@dataclass(frozen=True, slots=True)
class Principal:
    """A user or group as Unix knows it: its uid or gid, and its name."""

    is_group: bool
    # The uid or gid; None where the SID has none.
    unix_id: int | None
    # What comes before the @ under Kerberos; empty where it goes by number there too.
    name: str = field(default="", compare=False)

    @staticmethod
    def of_unix_sid(sid: Sid) -> "Principal | None":
        for is_group, domain in ((False, UNIX_USERS), (True, UNIX_GROUPS)):
            if (unix_id := rid_in(domain, sid)) is not None:
                return Principal(is_group, unix_id)
        return None

    @property
    def unix_sid(self) -> Sid:
        assert self.unix_id is not None
        return member(UNIX_GROUPS if self.is_group else UNIX_USERS, self.unix_id)


Principals = Mapping[Sid, Principal]


def sids_of(descriptor: Descriptor) -> set[Sid]:
    named = {ace.sid for ace in descriptor.dacl or ()}
    return named | {sid for sid in (descriptor.owner, descriptor.group) if sid}
