"""Calls written out by hand from RFC 5531, so that our own encoder has no say."""

import socket
import struct

import pytest


def words(*values):
    return struct.pack(f">{len(values)}I", *values)


def call(rpc=2, program=100003, version=4, procedure=0, credential=(0, 0)):
    return words(7, 0, rpc, program, version, procedure, *credential, 0, 0)


@pytest.fixture
def stream(gateway):
    with (
        socket.create_connection(("127.0.0.1", gateway.port), 10) as s,
        s.makefile("rwb") as stream,
    ):
        yield stream


def send(stream, data):
    stream.write(data)
    stream.flush()
    marker = stream.read(4)
    return marker and stream.read(int.from_bytes(marker) - 2**31)


@pytest.mark.parametrize(
    ("message", "reply"),
    [
        pytest.param(call(), (0, 0, 0, 0), id="null"),
        pytest.param(call(version=3), (0, 0, 0, 2, 4, 4), id="NFSv3"),
        pytest.param(call(program=100005), (0, 0, 0, 1), id="mountd"),
        pytest.param(call(procedure=2), (0, 0, 0, 3), id="procedure"),
        pytest.param(call(procedure=1), (0, 0, 0, 4), id="garbage"),
        pytest.param(call(rpc=3), (1, 0, 2, 2), id="RPC version"),
        pytest.param(call(credential=(6, 0)), (1, 1, 1), id="flavor"),
        pytest.param(call(credential=(1, 4, 0)), (1, 1, 1), id="short AUTH_SYS"),
    ],
)
def test_replies(stream, message, reply):
    assert send(stream, words(2**31 + len(message)) + message) == words(7, 1, *reply)


def test_a_record_may_come_in_fragments(stream):
    data = words(10) + call()[:10] + words(0) + words(2**31 + 30) + call()[10:]
    assert send(stream, data) == words(7, 1, 0, 0, 0, 0)


def test_an_oversized_record_ends_the_connection(stream):
    assert send(stream, words(2**32 - 1)) == b""
