"""Clients that send many calls without waiting for their replies."""

import os
import select
import socket

from gateway.harness.nfs_session import ROOT, Step
from gateway.nfs import limits
from gateway.nfs.wire import basics, numbers, sessions
from gateway.nfs.wire.numbers import Op, Status
from gateway.rpc import message, xdr

WIDEST = sessions.ChannelAttrs(0, *[2**31] * 5, [])


def record(user=ROOT, procedure=numbers.NULL_PROCEDURE, body=b""):
    credential = xdr.encode(message.AuthSys(0, b"", user.uid, user.uid, list(user.gids)))
    header = message.CallHeader(
        numbers.PROGRAM, numbers.VERSION, procedure,
        message.OpaqueAuth(message.AUTH_SYS, credential),
        message.OpaqueAuth(message.AUTH_NONE, b""),
    )  # fmt: skip
    return xdr.encode(message.CallStart(1, message.CALL, 2)) + xdr.encode(header) + body


def marked(data):
    return xdr.word(message.LAST_FRAGMENT | len(data)) + data


def hello(connection):
    args = sessions.ExchangeIdArgs(bytes(8), os.urandom(8), 0, sessions.NoProtection(), [])
    return connection.compound(ROOT, Step(Op.EXCHANGE_ID, args))[0].client_id


def widest_session(connection, client_id, sequence=1):
    args = sessions.CreateSessionArgs(
        client_id, sequence, 0, WIDEST, WIDEST, sessions.CallbackParms(0, [])
    )
    (made,) = connection.compound(ROOT, Step(Op.CREATE_SESSION, args))
    connection.client_id, connection.session_id, connection.sequence = client_id, made.session_id, 0
    return made.fore


class Flood:
    """One address, with a call in every slot of so many connections."""

    def __init__(self, gateway, address, connections, user_of, steps):
        self.sent = connections * limits.MAX_SLOTS
        self.statuses = []
        self._unparsed = {}
        batches = {}
        for number in range(connections):
            session = gateway.connect(source=(address, 0))
            widest_session(session, hello(session))
            self._unparsed[session.connection] = bytearray()
            batches[session.connection] = b"".join(
                _compound(session, slot, user_of(number * limits.MAX_SLOTS + slot), steps)
                for slot in range(limits.MAX_SLOTS)
            )
        for connection, batch in batches.items():
            connection.sendall(batch)

    def answered(self):
        """By now."""
        while self._read(0):
            pass
        return len(self.statuses)

    def wait_for(self, count):
        while len(self.statuses) < count:
            assert self._read(60)

    def _read(self, seconds):
        poll = select.poll()
        for connection in self._unparsed:
            poll.register(connection, select.POLLIN)
        ready = dict(poll.poll(seconds * 1000))
        for connection, data in self._unparsed.items():
            if connection.fileno() in ready:
                more = connection.recv(2**20)
                assert more
                data += more
                while len(data) >= 4 and len(data) >= (end := 4 + int.from_bytes(data[1:4])):
                    self.statuses.append(Status(int.from_bytes(data[28:32])))
                    del data[:end]
        return ready


def _compound(session, slot, user, steps):
    steps = [
        Step(Op.SEQUENCE, sessions.SequenceArgs(session.session_id, 1, slot, 0, False)),
        *steps,
    ]
    body = xdr.encode(basics.CompoundStart(b"", 2, len(steps)))
    body += b"".join(xdr.word(step.op) + xdr.encode(step.arguments) for step in steps)
    return marked(record(user, numbers.COMPOUND_PROCEDURE, body))


def is_answered(connection, data=None):
    """False if the gateway hangs up instead."""
    try:
        connection.sendall(data or marked(record()))
        return len(connection.recv(28, socket.MSG_WAITALL)) == 28
    except ConnectionError:
        return False
