"""How large an ACL may be."""

from gateway.acl.descriptor import MAX_ACL_BYTES, Ace

_HEADER_BYTES = 8


def packable(dacl: tuple[Ace, ...]) -> tuple[Ace, ...]:
    """Return the ACL, or raise ValueError if it is too large."""
    size = _HEADER_BYTES + sum(len(ace.pack()) for ace in dacl)
    if size > MAX_ACL_BYTES:
        raise ValueError(
            f"an ACL of {len(dacl)} entries takes {size} bytes, and at most {MAX_ACL_BYTES} fit; "
            "name groups in place of users"
        )
    return dacl
