"""Attribute 87, on a kernel that obeys it."""

import hashlib
import random

import pytest

from gateway.nfs.wire.numbers import Attr
from tests.lab import site
from tests.lab.kernel import Guest
from tests.lab.shell import Shell, account_files

pytestmark = pytest.mark.slow

SIZE = 100_000
# The fifth number of "bytes:" counts those that the client has read from the server.
READ_THRICE = """
fetched() {{ awk '/ on .mnt.0 / {{ ours = 1 }} ours && $1 == "bytes:" {{ print $6; exit }}' \\
    /proc/self/mountstats; }}
for i in 1 2 3; do
    before=$(fetched); echo $(md5sum <{name}) $(($(fetched) - before))
done"""


@pytest.fixture
def newest_guest(scratch, gateway):
    guest = Guest(scratch(), account_files({"alice": site.user("alice")}), kernel="newest")
    yield guest
    guest.stop()


def test_a_marked_file_is_read_from_the_server_every_time_and_another_once(
    newest_guest, gateway, admin, alice, folder
):
    data = random.Random(0).randbytes(SIZE)
    for name in ("marked", "unmarked"):
        admin.write(f"{folder}/{name}", data, admin.acl("alice:m", owner="alice"))
    alice.set(f"{folder}/marked", {Attr.UNCACHEABLE_FILE_DATA: True})
    newest_guest.run(newest_guest.mount_command(gateway.port, "/abe", "/mnt/0"))
    shell = Shell(newest_guest, folder.replace("/abe", "/mnt/0"))

    def fetched(name):
        reads = [
            line.split() for line in shell.run("alice", READ_THRICE.format(name=name)).splitlines()
        ]
        assert {digest for digest, *_ in reads} == {hashlib.md5(data).hexdigest()}
        return [int(count) for *_, count in reads]

    assert fetched("unmarked") == [SIZE, 0, 0]
    assert fetched("marked") == [SIZE, SIZE, SIZE]
