"""Corners of the protocol that everyday clients never reach."""

from dataclasses import replace

import pytest

from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs.wire import sessions
from gateway.nfs.wire.numbers import Op, Status
from tests.lab.nfs import fails_with, status_of

ROOMY = sessions.ChannelAttrs(0, 4096, 4096, 4096, 8, 4, [])
FENCE_OPERATIONS = 0x4


def introduce(connection, name, flags=0):
    hello = sessions.ExchangeIdArgs(bytes(8), name.encode(), flags, sessions.NoProtection(), [])
    return connection.compound(ROOT, Step(Op.EXCHANGE_ID, hello))[0]


def start_session(connection, client, fore=ROOMY, back=ROOMY, flags=0):
    wanted = sessions.CreateSessionArgs(
        client.client_id, client.sequence, flags, fore, back, sessions.CallbackParms(0, [])
    )
    return connection.compound(ROOT, Step(Op.CREATE_SESSION, wanted))[0]


def test_a_cache_too_small_for_sequence_itself_refuses_and_spares_the_slot(gateway, request):
    connection = gateway.connect()
    client = introduce(connection, request.node.name)
    session = start_session(connection, client, fore=replace(ROOMY, max_cached_response=32))

    def first(cache):
        return Step(Op.SEQUENCE, sessions.SequenceArgs(session.session_id, 1, 0, 0, cache))

    with fails_with(Status.REP_TOO_BIG_TO_CACHE):
        connection.compound(ROOT, first(cache=True))
    # RFC 8881 2.10.6.1.2: a SEQUENCE that fails leaves its slot as it was, so this is no retry.
    assert status_of(connection.compound, ROOT, first(cache=False), Step(Op.PUTROOTFH)) is Status.OK


@pytest.mark.parametrize("flags", [0, sessions.BACK_CHANNEL])
@pytest.mark.parametrize("limit", ["max_request", "max_response"])
def test_a_back_channel_too_small_for_any_message_is_refused(gateway, request, limit, flags):
    """Without the flag too, since a connection can be bound to the back channel later."""
    connection = gateway.connect()
    client = introduce(connection, request.node.name)
    with fails_with(Status.TOOSMALL):
        start_session(connection, client, back=replace(ROOMY, **{limit: 16}), flags=flags)
    assert start_session(connection, client, flags=flags).sequence == client.sequence


def test_a_wish_for_fencing_is_taken_and_not_granted(gateway, request):
    client = introduce(gateway.connect(2), request.node.name, FENCE_OPERATIONS)
    assert not client.flags & FENCE_OPERATIONS


@pytest.mark.parametrize(
    ("minor_version", "flag"), [(1, FENCE_OPERATIONS), (1, 0x8), (2, 0x8), (2, sessions.CONFIRMED)]
)
def test_a_flag_that_the_minor_version_gives_no_client_is_invalid(gateway, minor_version, flag):
    with fails_with(Status.INVAL):
        introduce(gateway.connect(minor_version), "a client with odd flags", flag)
