"""DOS attribute bits (MS-FSCC 2.6). Plain numbers, as they are tested for every entry."""

from typing import Final

READ_ONLY: Final = 0x1
HIDDEN: Final = 0x2
SYSTEM: Final = 0x4
DIRECTORY: Final = 0x10
ARCHIVE: Final = 0x20
NORMAL: Final = 0x80
SPARSE: Final = 0x200
REPARSE_POINT: Final = 0x400
OFFLINE: Final = 0x1000

SETTABLE: Final = READ_ONLY | HIDDEN | SYSTEM | ARCHIVE
# Those that NFS attributes and the admin API set by name.
BY_NAME: Final = {"hidden": HIDDEN, "system": SYSTEM, "archive": ARCHIVE}
