"""Records and connections, just inside each limit and just past it."""

import socket

from gateway.nfs.limits import MAX_MESSAGE
from gateway.rpc import limits, xdr
from tests.lab.flood import is_answered, marked, record
from tests.lab.site import eventually

# The gateway has raised its limit to 1,024 descriptors, and keeps half of so few for itself.
IN_ALL, PER_ADDRESS, OF_STRANGERS = 512, 128, 128


def connect(gateway, address):
    return gateway.connect(source=(address, 0)).connection


def test_the_size_of_a_record(gateway):
    whole = record().ljust(MAX_MESSAGE, b"\0")
    assert is_answered(connect(gateway, "127.0.0.2"), marked(whole))
    assert is_answered(connect(gateway, "127.0.0.2"), xdr.word(8) + whole[:8] + marked(whole[8:]))
    assert not is_answered(connect(gateway, "127.0.0.2"), marked(whole + b"\0")[:4])
    in_two = xdr.word(8) + whole[:8] + marked(whole[7:])[:4]
    assert not is_answered(connect(gateway, "127.0.0.2"), in_two)
    assert "hung up on 127.0.0.2: a record is over" in gateway.log


def test_empty_fragments(gateway):
    connection = connect(gateway, "127.0.0.2")
    most = xdr.word(0) * (limits.MAX_FRAGMENTS - 1) + marked(record())
    assert is_answered(connection, most)
    assert is_answered(connection, most)
    assert not is_answered(connection, xdr.word(0) + most)


def test_connections_of_one_address_and_in_all(gateway):
    kept = []
    for address in (f"127.0.0.{n}" for n in range(10, 10 + IN_ALL // PER_ADDRESS)):
        for _ in range(PER_ADDRESS):
            kept.append(connect(gateway, address))
            assert is_answered(kept[-1])
        assert not is_answered(connect(gateway, address))
    assert not is_answered(connect(gateway, "127.0.0.2"))
    assert f"from 127.0.0.10: it has {PER_ADDRESS}, which is the limit" in gateway.log
    assert f"{IN_ALL} are open, which is the limit" in gateway.log
    for connection in kept:
        connection.shutdown(socket.SHUT_RDWR)
    eventually(lambda: is_answered(connect(gateway, "127.0.0.10")), True)


def test_strangers_crowd_out_only_themselves(gateway):
    """The many come from a client's address, but from ports that its rule does not admit."""
    client, lone = connect(gateway, "127.0.0.2"), connect(gateway, "127.0.2.1")
    crowd = [connect(gateway, "127.0.1.1") for _ in range(OF_STRANGERS - 1)]
    assert all(map(is_answered, [*crowd, lone]))
    assert is_answered(connect(gateway, "127.0.1.1"))
    assert not is_answered(crowd[0])
    assert is_answered(crowd[1])
    for _ in range(IN_ALL):
        assert is_answered(connect(gateway, "127.0.1.1"))
    assert all(map(is_answered, [client, lone, connect(gateway, "127.0.0.3")]))


def test_records_that_are_never_finished_take_only_their_share(gateway, alice, folder):
    """Together they announce more than the gateway may allocate."""
    beginning = marked(bytes(MAX_MESSAGE))[: 2 * limits.SMALL_CALL]
    for address in ("127.0.0.20", "127.0.0.21", "127.0.0.22", "127.0.2.1"):
        for _ in range(PER_ADDRESS):
            connection = connect(gateway, address)
            assert is_answered(connection, marked(record()) + beginning)
    alice.put(f"{folder}/large", bytes(2**20))
