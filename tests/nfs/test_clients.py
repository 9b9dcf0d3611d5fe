"""Client records, without a socket. The cases are those of RFC 8881 18.35.4."""

import pytest

from gateway.nfs.state.client_table import ClientTable
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.numbers import Status
from tests.lab.nfs import fails_with, outcome

SMALL = wire.ChannelAttrs(0, 4096, 4096, 1024, 8, 4, [])


class World:
    def __init__(self):
        self.now, self.gone = 0, []
        self.clients = ClientTable(90, lambda: self.now, self.gone.append)

    def hello(self, verifier=b"boot one", principal=0, flags=0):
        args = wire.ExchangeIdArgs(verifier, b"host", flags, wire.NoProtection(), [])
        return self.clients.exchange_id("service", args, principal, "10.0.0.1")

    def session(self, client, sequence=1, principal=0):
        args = wire.CreateSessionArgs(
            client.id, sequence, 0, SMALL, SMALL, wire.CallbackParms(0, [])
        )
        return self.clients.create_session(args, principal)


@pytest.fixture
def world():
    world = World()
    world.first = world.hello()
    world.first_session = world.session(world.first)
    return world


def test_a_confirmed_client_keeps_its_id(world):
    assert world.hello() is world.first


def test_a_restart_takes_effect_only_when_confirmed(world):
    second = world.hello(b"boot two")
    assert world.gone == []
    world.session(second)
    assert world.gone == [world.first]


def test_another_principal_must_wait_for_the_lease(world):
    assert outcome(world.hello, b"boot one", 7) is Status.CLID_INUSE
    world.now = 91
    assert world.hello(principal=7) is not world.first


def test_an_unconfirmed_client_lasts_one_lease(world):
    second = world.hello(b"boot two")
    world.now = 91
    assert outcome(world.session, second) is Status.STALE_CLIENTID
    third = world.hello(b"boot two")
    world.now += 90
    assert world.session(third)


def test_updates(world):
    assert world.hello(flags=wire.UPDATE_CONFIRMED) is world.first
    assert outcome(world.hello, b"boot two", 0, wire.UPDATE_CONFIRMED) is Status.NOT_SAME
    assert outcome(world.hello, b"boot one", 7, wire.UPDATE_CONFIRMED) is Status.PERM
    assert outcome(World().hello, b"boot one", 0, wire.UPDATE_CONFIRMED) is Status.NOENT


def test_create_session_has_its_own_reply_cache(world):
    assert world.session(world.first) == world.first_session
    assert outcome(world.session, world.first, 3) is Status.SEQ_MISORDERED


def test_a_session_is_never_larger_than_was_offered(world):
    assert world.first_session.fore == SMALL


def test_a_client_with_a_session_is_busy(world):
    with fails_with(Status.CLIENTID_BUSY):
        world.clients.destroy_client(world.first.id)


def test_a_client_that_waits_for_a_reply_does_not_expire(world):
    slot = world.clients.session(world.first_session.session_id).slot(0)
    slot.begin(1, 0)
    assert outcome(slot.is_retry, 1, 0) is Status.DELAY
    world.now = 1000
    world.clients.remove_expired()
    assert world.gone == []
    slot.finish(b"reply")
    world.clients.remove_expired()
    assert world.gone == [world.first]
