"""The most that the network can take from the gateway. docs/limits.md lists these."""

from typing import Final, NamedTuple


class Allowance(NamedTuple):
    """One limit at each of the four levels of `budgets`."""

    connection: int
    address: int
    # All of them together.
    strangers: int
    total: int


MAX_CONNECTIONS: Final = 32768
MAX_STRANGERS_CONNECTIONS: Final = 256
# One address may have one part in so many of the connections.
ADDRESS_PARTS: Final = 4
# For SMB, SQLite, gRPC, logs and strangers.
SPARE_DESCRIPTORS: Final = 1024

MAX_FRAGMENTS: Final = 1024
RECORD_SECONDS: Final = 60
UNREAD_SECONDS: Final = 60
KEEPALIVE_SECONDS: Final = 300

# A call counts from when it is read until the kernel has taken its reply.
CALLS: Final = Allowance(connection=64, address=1024, strangers=64, total=8192)
# Calls over SMALL_CALL, and apart from them, replies over SMALL_REPLY.
LARGE: Final = Allowance(connection=16, address=64, strangers=4, total=256)
SMALL_CALL: Final = 8192
SMALL_REPLY: Final = 16384
# For one address in one turn of the event loop.
STEPS_PER_TURN: Final = 16

MAX_CONTEXTS: Final = 16384
MAX_UNPROVEN_CONTEXTS: Final = 1024
