"""How large an ACL may be."""

from gateway.acl.descriptor import Ace

# MS-DTYP 2.4.5: its length, header included, is a 16-bit field.
_HEADER_BYTES = 8
_MAX_BYTES = 0xFFFF


def packable(dacl: tuple[Ace, ...]) -> tuple[Ace, ...]:
    """Gives the ACL back, or raises ValueError."""
    size = _HEADER_BYTES + sum(len(ace.pack()) for ace in dacl)
    if size > _MAX_BYTES:
        raise ValueError(
            f"an ACL of {len(dacl)} entries takes {size} bytes, and at most {_MAX_BYTES} fit; "
            "name groups in place of users"
        )
    return dacl
