"""The figures on the page are the code's."""

import re
from pathlib import Path

from gateway.grpc_support import channels
from gateway.nfs import limits as nfs
from gateway.policy.client import cache
from gateway.policy.client.connection import _SILENCE_SECONDS
from gateway.rpc import limits as rpc
from gateway.rpc.gss import window
from gateway.smb.transport import connection
from gateway.store import path_limits
from gateway.store.encoding import names

PAGE = (Path(__file__).parents[2] / "docs/limits.md").read_text()
UNITS = {"": 1, "s": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30}


def shared(total, with_strangers=True):
    return [total // nfs.ADDRESS_PARTS, *[total // nfs.STRANGERS_PARTS] * with_strangers, total]


FIGURES = {
    "Size of a record": [nfs.MAX_MESSAGE],
    "Fragments in a record": [rpc.MAX_FRAGMENTS],
    "Time to finish a record": [rpc.RECORD_SECONDS],
    "Time without reading any waiting reply": [rpc.UNREAD_SECONDS],
    "Idle time": [rpc.KEEPALIVE_SECONDS],
    "Connections": [
        rpc.MAX_CONNECTIONS // rpc.ADDRESS_PARTS,
        rpc.MAX_STRANGERS_CONNECTIONS,
        rpc.MAX_CONNECTIONS,
    ],
    "Calls in progress": [*rpc.CALLS],
    f"Calls over {rpc.SMALL_CALL / 1024:g} KiB, or in fragments": [*rpc.LARGE],
    f"Replies over {rpc.SMALL_REPLY / 1024:g} KiB": [*rpc.LARGE],
    "Steps of one address in a turn of the event loop": [rpc.STEPS_PER_TURN],
    "Operations of a COMPOUND that are one step": [nfs.OPERATIONS_BEFORE_YIELDING],
    "Wait for an address's earlier account look-ups": [cache._CALL_SECONDS],
    "Data in a READ or WRITE": [nfs.MAX_IO],
    "Operations in a COMPOUND": [nfs.MAX_OPERATIONS],
    "Slots in a session": [nfs.MAX_SLOTS],
    "A cached reply": [nfs.MAX_CACHED_REPLY],
    "Bytes in a tag": [nfs.MAX_TAG],
    "Bytes in an owner's name": [nfs.MAX_OWNER],
    "Words in a bitmap": [nfs.MAX_BITMAP_WORDS],
    "Stateids in a TEST_STATEID": [nfs.MAX_TESTED_STATEIDS],
    "Callback credentials or SSV algorithms": [nfs.MAX_OFFERS],
    "UTF-16 units in a name": [names.MAX_NAME],
    "Names in a path below the export": [path_limits.MAX_DEPTH],
    "UTF-16 units in a path": [path_limits.MAX_PATH],
    "Bytes in the path of a new name, within the share": [path_limits.MAX_NEW_PATH],
    "Entries in an ACL that is set": [nfs.MAX_ACL_ENTRIES],
    "Clients": shared(nfs.MAX_CLIENTS),
    "Sessions": [nfs.MAX_SESSIONS_PER_CLIENT, *shared(nfs.MAX_SESSIONS)],
    "Room promised for cached replies": shared(nfs.MAX_REPLY_CACHE),
    "Opens": [nfs.MAX_OPENS_PER_CLIENT, *shared(nfs.MAX_OPENS, False)],
    "Locks": [nfs.MAX_LOCKS_PER_CLIENT, *shared(nfs.MAX_LOCKS, False)],
    "Slots that a session gets without such room": [nfs.MIN_SLOTS],
    "Locks of one owner in one file": [nfs.MAX_RANGES_PER_OWNER],
    "Locks in one file": [nfs.MAX_LOCKS_PER_FILE],
    "RPCSEC_GSS contexts": [rpc.MAX_CONTEXTS],
    "Contexts that have yet to sign a call": [rpc.MAX_UNPROVEN_CONTEXTS],
    "Sequence window": [window.SIZE],
    "A gRPC message, sent or received": [channels.MAX_MESSAGE],
    "Silence of the SMB server": [connection.SILENCE_SECONDS],
    "Silence of the policy service": [_SILENCE_SECONDS],
}


def value_of(cell):
    number, _, unit = cell.partition(" ")
    return int(number.replace(",", "")) * UNITS[unit]


def test_the_tables():
    rows = [
        [cell.strip() for cell in row.split("|")] for row in re.findall(r"(?m)^\| (.*) \|$", PAGE)
    ]
    found = {
        what: [value_of(cell) for cell in cells if cell]
        for what, *cells, _ in rows
        if what != "What"
    }
    assert found == FIGURES


def test_descriptors():
    assert f"keeps {rpc.SPARE_DESCRIPTORS:,}," in PAGE
    assert f"under {rpc.MAX_CONNECTIONS + rpc.SPARE_DESCRIPTORS:,} " in PAGE
