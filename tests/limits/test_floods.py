"""Whoever floods, or does not read, slows only themselves. Shown by order, never by time."""

import threading

from gateway.harness.nfs_session import Step, User
from gateway.nfs import limits
from gateway.nfs.wire import basics, data, files
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.flood import Flood, marked, record
from tests.lab.nfs import Client

GET_SIZE = Step(Op.GETATTR, files.AttributeMask([1 << Attr.SIZE]))


def as_bob(number):
    return site.user("bob")


def work(client, handle):
    for _ in range(20):
        client.call(handle, GET_SIZE)


def test_small_calls(gateway, alice, folder):
    handle, flooder = alice.handle(folder), gateway.connect(source=("127.0.0.2", 0))
    count, replies = 30_000, []
    threads = [
        threading.Thread(target=flooder.connection.sendall, args=[marked(record()) * count]),
        threading.Thread(target=lambda: [replies.append(flooder.receive()) for _ in range(count)]),
    ]
    for thread in threads:
        thread.start()
    site.eventually(lambda: bool(replies), True)
    work(alice, handle)
    meanwhile = len(replies)
    for thread in threads:
        thread.join()
    assert meanwhile < len(replies) == count


def test_expensive_compounds(gateway, alice, folder):
    handle = gateway.client("bob").handle(folder)
    work(alice, handle)
    steps = [Step(Op.PUTFH, files.Handle(handle)), *[GET_SIZE] * (limits.MAX_OPERATIONS - 2)]
    flood = Flood(gateway, "127.0.0.3", 2, as_bob, steps)
    work(alice, handle)
    assert flood.answered() < flood.sent / 2
    flood.wait_for(flood.sent)
    assert set(flood.statuses) == {Status.OK}


def test_large_reads_whose_replies_are_not_read(gateway, alice, folder):
    """They ask for more than the gateway may allocate."""
    path, content = f"{folder}/large", bytes(range(256)) * 4096
    gateway.client("bob").put(path, content)
    read = Step(Op.READ, data.ReadArgs(basics.ANONYMOUS_STATEID, 0, limits.MAX_IO))
    put = Step(Op.PUTFH, files.Handle(gateway.client("bob").handle(path)))
    flood = Flood(gateway, "127.0.0.4", 6, as_bob, [put, read])
    for number in range(10):
        alice.put(f"{folder}/{number}", content)
        assert alice.contents(f"{folder}/{number}") == content
    flood.wait_for(flood.sent)
    assert set(flood.statuses) == {Status.OK}


def test_uids_that_each_need_a_look_up(gateway, alice, folder):
    handle = alice.handle(folder)
    steps = [Step(Op.PUTFH, files.Handle(handle)), GET_SIZE]
    carol = site.user("carol")
    flood = Flood(gateway, "127.0.0.5", 1, lambda n: User(carol.uid, [50_000 + n]), steps)
    flood.wait_for(2)
    # The second is also the last that the flood asks about.
    for user in (carol, User(carol.uid, [carol.uid, 50_000 + flood.sent - 1])):
        Client(alice.session, user).call(handle, GET_SIZE)
    assert flood.answered() < flood.sent / 2
    flood.wait_for(flood.sent)
    assert set(flood.statuses) == {Status.OK}
