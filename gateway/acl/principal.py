"""What a SID is called on the Unix side."""

from collections.abc import Mapping
from dataclasses import dataclass

from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import Sid


@dataclass(frozen=True, slots=True)
class Principal:
    is_group: bool
    # The uid or gid; None where the SID has none.
    unix_id: int | None


Principals = Mapping[Sid, Principal]


def sids_of(descriptor: Descriptor) -> set[Sid]:
    named = {ace.sid for ace in descriptor.dacl or ()}
    return named | {sid for sid in (descriptor.owner, descriptor.group) if sid}
