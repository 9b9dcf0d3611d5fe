"""The limits on time, over real sockets, with the seconds counted out by the test."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from gateway.nfs.limits import MAX_MESSAGE
from gateway.nfs.wire import numbers
from gateway.rpc import limits, xdr
from gateway.rpc.connection import Connection, ServerContext
from gateway.rpc.dispatch import Program
from gateway.rpc.semaphores import NestedSemaphore
from tests.lab.flood import marked, record

CALL = marked(record())


class Line:
    """One connection, whose calls are answered with so many bytes once `may_answer` is set."""

    def __init__(self):
        self.may_answer, self.reply_size, self.begun = asyncio.Event(), 0, 0
        self.service = ServerContext(self.create_program, lambda host, port: True, MAX_MESSAGE)

    async def create_program(self, host, port, local):
        return Program(numbers.PROGRAM, numbers.VERSION, {0: self.answer}, host, None, lambda: True)

    async def answer(self, call):
        await call.permit.reserve_reply(self.reply_size)
        self.begun += 1
        await self.may_answer.wait()
        return [bytes(self.reply_size)]

    async def send(self, data):
        self.far.sendall(data)
        await settle()

    def lasts(self, seconds):
        for _ in range(seconds):
            self.connection.tick()
        return not self.transport.is_closing()


async def settle():
    for _ in range(200):
        await asyncio.sleep(0)


@pytest.fixture
async def line():
    line = Line()
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        line.far = stack.enter_context(socket.create_connection(listener.getsockname()))
        line.far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        near = listener.accept()[0]
        near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        line.transport, line.connection = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: Connection(line.service), near
        )
        yield line
        line.transport.abort()
        await line.service.tasks.stop()


@pytest.mark.parametrize(
    "part", [CALL[:1], CALL[:-1], xdr.word(0), marked(bytes(2**20))[:20000]], ids=len
)
async def test_a_record_must_be_finished_in_time(line, part):
    await line.send(CALL[:9])
    assert line.lasts(limits.RECORD_SECONDS)
    await line.send(CALL[9:])
    assert line.lasts(10 * limits.RECORD_SECONDS)
    await line.send(part)
    assert line.lasts(limits.RECORD_SECONDS)
    assert not line.lasts(1)


async def test_time_in_which_the_gateway_does_not_read_is_not_counted(line):
    await line.send(CALL * (limits.CALLS.connection + 1) + CALL[:9])
    assert line.begun == limits.CALLS.connection
    assert line.lasts(10 * limits.RECORD_SECONDS)
    line.may_answer.set()
    await settle()
    assert line.begun == limits.CALLS.connection + 1
    assert line.lasts(limits.RECORD_SECONDS)
    assert not line.lasts(1)


async def test_replies_must_be_read_and_slowly_will_do(line):
    line.reply_size = 2**20
    line.may_answer.set()
    await line.send(CALL * limits.CALLS.connection)
    assert line.begun == limits.LARGE.connection
    assert line.lasts(limits.UNREAD_SECONDS)
    unread = line.transport.get_write_buffer_size()
    while line.transport.get_write_buffer_size() == unread:
        line.far.recv(65536)
        await settle()
    assert line.lasts(limits.UNREAD_SECONDS)
    assert not line.lasts(1)
    await settle()
    assert line.begun == limits.CALLS.connection  # Their places have been given back.


async def test_one_who_leaves_the_line_loses_nobody_a_place():
    wide = NestedSemaphore(1)
    narrow = NestedSemaphore(2, wide)
    assert narrow.try_acquire()
    assert not narrow.try_acquire()
    first, second, third = (asyncio.create_task(narrow.acquire()) for _ in range(3))
    await settle()
    second.cancel()
    narrow.release()
    first.cancel()  # Just as its turn has come.
    await settle()
    assert third.done()
    assert not wide.try_acquire()
    narrow.release()
    assert narrow.try_acquire()
