"""The folders that the gateway holds against SMB users are not in its own clients' way."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.demo.nfs_session import Step
from gateway.nfs.wire.names import RenameArgs
from gateway.nfs.wire.numbers import Op, Status
from tests.lab.admin import INHERITABLE
from tests.lab.nfs import status_of

pytestmark = pytest.mark.slow

ROUNDS = 30


def test_clients_rename_in_and_above_each_others_folders(gateway, new_folder):
    top, clients = (
        new_folder("abe", "staff:m", flags=INHERITABLE),
        [gateway.client("alice") for _ in range(4)],
    )
    first = clients[0]
    for path in ("x", "x/a", "x/b"):
        first.make(f"{top}/{path}")
    for path in ("x/a/0", "x/b/1", "x/a/2"):
        first.put(f"{top}/{path}", path.encode())
    here, a, b = (first.handle(f"{top}/{path}") for path in ("", "x/a", "x/b"))

    def shuttle(client, there, back):
        for _ in range(ROUNDS):
            for (source, old), (target, new) in ((there, back), (back, there)):
                step, status = Step(Op.RENAME, RenameArgs(old, new)), Status.DELAY
                while status is Status.DELAY:
                    status = status_of(client.between, source, target, step)
                assert status is Status.OK

    trips = [((a, b"0"), (b, b"0")), ((b, b"1"), (a, b"1")), ((a, b"2"), (a, b"3"))]
    trips.append(((here, b"x"), (here, b"y")))
    with ThreadPoolExecutor(len(clients)) as pool:
        list(pool.map(shuttle, clients, *zip(*trips, strict=True)))
    assert (first.listing(f"{top}/x/a"), first.listing(f"{top}/x/b")) == (["0", "2"], ["1"])
