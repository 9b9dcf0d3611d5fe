"""Access mask bits (MS-SMB2 2.2.13.1). NFSv4 ACLs give them the same values."""

from typing import Final

READ_DATA: Final = 0x1
WRITE_DATA: Final = 0x2
APPEND_DATA: Final = 0x4
READ_EA: Final = 0x8
WRITE_EA: Final = 0x10
EXECUTE: Final = 0x20
DELETE_CHILD: Final = 0x40
READ_ATTRIBUTES: Final = 0x80
WRITE_ATTRIBUTES: Final = 0x100
DELETE: Final = 0x10000
READ_CONTROL: Final = 0x20000
WRITE_DAC: Final = 0x40000
WRITE_OWNER: Final = 0x80000
SYNCHRONIZE: Final = 0x100000

# What the same bits are called on a directory.
LIST: Final = READ_DATA
TRAVERSE: Final = EXECUTE

ALL: Final = 0x1F01FF
READ: Final = READ_DATA | READ_EA | READ_ATTRIBUTES | READ_CONTROL | SYNCHRONIZE
WRITE: Final = WRITE_DATA | APPEND_DATA | WRITE_EA | WRITE_ATTRIBUTES | READ_CONTROL | SYNCHRONIZE
RUN: Final = EXECUTE | READ_ATTRIBUTES | READ_CONTROL | SYNCHRONIZE
MODIFY: Final = READ | WRITE | RUN | DELETE
# Every right that alters something.
CHANGES: Final = ALL & ~(READ | RUN)

_GENERIC = {0x10000000: ALL, 0x20000000: RUN, 0x40000000: WRITE, 0x80000000: READ}


def expand_generic(mask: int) -> int:
    """Replace the GENERIC_* bits by what they mean for files."""
    for generic, specific in _GENERIC.items():
        if mask & generic:
            mask |= specific
    return mask & ALL


def of_mode_bits(rwx: int) -> int:
    return (READ if rwx & 4 else 0) | (WRITE if rwx & 2 else 0) | (RUN if rwx & 1 else 0)


def to_mode_bits(mask: int) -> int:
    writes = WRITE_DATA | APPEND_DATA
    return 4 * bool(mask & READ_DATA) | 2 * bool(mask & writes) | bool(mask & EXECUTE)
