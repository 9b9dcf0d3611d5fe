"""The most that a client is given. docs/configuration.md lists these."""

from typing import Final

MAX_IO: Final = 2**20
MAX_MESSAGE: Final = MAX_IO + 16384
MAX_CACHED_REPLY: Final = 16384
MAX_OPERATIONS: Final = 128
MAX_SLOTS: Final = 64
MAX_FILE_SIZE: Final = 2**63 - 1

MAX_CLIENTS: Final = 4096
MAX_CLIENTS_PER_ADDRESS: Final = 1024
MAX_SESSIONS_PER_CLIENT: Final = 16
MAX_STATES_PER_CLIENT: Final = 16384
MAX_RANGES_PER_OWNER: Final = 1000
