"""The folders that the gateway holds against SMB users are not in its own clients' way."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.harness.nfs_session import Step
from gateway.nfs.wire.basics import StateOwner
from gateway.nfs.wire.files import Handle
from gateway.nfs.wire.names import RenameArgs
from gateway.nfs.wire.numbers import Op, Status
from gateway.nfs.wire.opens import SHARE_BOTH, ClaimNull, Guarded, OpenArgs
from tests.lab.admin import INHERITABLE
from tests.lab.newer_samba import samba_version
from tests.lab.nfs import outcome

pytestmark = pytest.mark.slow

ROUNDS = 30
# From 4.22 Samba moves no folder while a file below it is open.
PASSING = (Status.DELAY, Status.FILE_OPEN) if samba_version() >= (4, 22) else (Status.DELAY,)


def insist(action, *arguments):
    while (result := outcome(action, *arguments)) in PASSING:
        pass
    assert not isinstance(result, Status), result
    return result


def test_clients_rename_in_and_above_each_others_folders(gateway, new_folder):
    top, clients = (
        new_folder("abe", "staff:m", flags=INHERITABLE),
        [gateway.client("alice") for _ in range(4)],
    )
    first = clients[0]
    for path in ("x", "x/a", "x/b", "x/c"):
        first.make(f"{top}/{path}")
    for path in ("x/a/0", "x/b/1", "x/a/2"):
        first.put(f"{top}/{path}", path.encode())
    here, a, b, c = (first.handle(f"{top}/{path}") for path in ("", "x/a", "x/b", "x/c"))

    def shuttle(client, there, back):
        for _ in range(ROUNDS):
            for (source, old), (target, new) in ((there, back), (back, there)):
                step = Step(Op.RENAME, RenameArgs(old, new))
                insist(client.between, source, target, step)

    def create(client):
        how, owner = Guarded(client.encode({})), StateOwner(0, b"creator")
        for n in range(ROUNDS):
            arguments = OpenArgs(0, SHARE_BOTH, 0, owner, how, ClaimNull(b"new%d" % n))
            opened, file = insist(
                client.session.call, client.user,
                Step(Op.PUTFH, Handle(c)), Step(Op.OPEN, arguments), Step(Op.GETFH),
            )[1:]  # fmt: skip
            client.close(file.handle, opened.stateid)

    trips = [((a, b"0"), (b, b"0")), ((b, b"1"), (a, b"1")), ((a, b"2"), (a, b"3"))]
    trips.append(((here, b"x"), (here, b"y")))
    with ThreadPoolExecutor(len(clients) + 1) as pool:
        creating = pool.submit(create, gateway.client("alice"))
        list(pool.map(shuttle, clients, *zip(*trips, strict=True)))
        creating.result()
    assert len(first.listing(c)) == ROUNDS
    assert (first.listing(f"{top}/x/a"), first.listing(f"{top}/x/b")) == (["0", "2"], ["1"])
