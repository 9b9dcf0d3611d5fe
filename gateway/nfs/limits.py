"""The most that clients are given. docs/limits.md lists these."""

from typing import Final

MAX_IO: Final = 2**20
MAX_MESSAGE: Final = MAX_IO + 16384
MAX_CACHED_REPLY: Final = 16384
MAX_OPERATIONS: Final = 128
# After so many operations of a COMPOUND, each waits for its address's turn.
OPERATIONS_BEFORE_YIELDING: Final = 8
MAX_SLOTS: Final = 64
# What a session still gets once MAX_REPLY_CACHE has been promised to others.
MIN_SLOTS: Final = 4
MAX_FILE_SIZE: Final = 2**63 - 1

MAX_TAG: Final = 1024
MAX_BITMAP_WORDS: Final = 8
MAX_OWNER: Final = 1024
MAX_TESTED_STATEIDS: Final = 128
# Callback credentials, and the algorithms of state protection.
MAX_OFFERS: Final = 16
MAX_ACL_ENTRIES: Final = 2048
# No name that the store takes is longer in UTF-8.
MAX_NAME_BYTES: Final = 1024

# In all. One address may have one part in ADDRESS_PARTS, and all strangers one in STRANGERS_PARTS.
MAX_CLIENTS: Final = 4096
MAX_SESSIONS: Final = 8192
MAX_REPLY_CACHE: Final = 2**30
MAX_OPENS: Final = 524288
MAX_LOCKS: Final = 524288
ADDRESS_PARTS: Final = 4
STRANGERS_PARTS: Final = 64

MAX_SESSIONS_PER_CLIENT: Final = 16
MAX_OPENS_PER_CLIENT: Final = 16384
MAX_LOCKS_PER_CLIENT: Final = 16384
MAX_LOCKS_PER_FILE: Final = 4096
MAX_RANGES_PER_OWNER: Final = 1000
