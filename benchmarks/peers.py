"""The gateway beside smbclient, NFS-Ganesha and rclone."""

import random
from functools import partial

from benchmarks import floor, servers, work
from benchmarks.results import GATEWAY, Row
from benchmarks.share import Share

LARGE = 256 * 2**20


def listings(share: Share, runs: int) -> list[Row]:
    folder = share.folder("list", 10_000)
    by_smbclient = partial(work.smbclient_list, share, folder)
    warm = Row("List 10,000, warm", {"smbclient": 0.33, "Ganesha": 1.0})
    with servers.abegate(share) as a, servers.ganesha(share) as g, servers.rclone(share) as r:
        ways = {one.name: partial(work.list_folder, one, folder) for one in (a, g, r)}
        for way in (*ways.values(), by_smbclient):
            way()
        warm.measure(runs, {GATEWAY: ways[GATEWAY], "smbclient": by_smbclient} | ways)

    second = Row("List 10,000, a second user", {"smbclient": 0.5})
    first = Row("List 10,000, first ever", {"smbclient": 4})
    again = Row("List 10,000, first after a restart", {"smbclient": 4})
    for _ in range(runs):
        home = servers.new_home(share)
        with servers.abegate(share, home) as gateway:
            for row, user in ((first, "alice"), (second, "bob")):
                by_gateway = partial(work.list_folder, gateway, folder, user)
                row.measure(1, {GATEWAY: by_gateway, "smbclient": by_smbclient})
        with servers.abegate(share, home) as gateway:
            by_gateway = partial(work.list_folder, gateway, folder)
            again.measure(1, {GATEWAY: by_gateway, "smbclient": by_smbclient})
    return [warm, second, first, again]


def reading(share: Share, runs: int) -> list[Row]:
    data = share.file("large", LARGE)
    with servers.abegate(share) as a, servers.ganesha(share) as g, servers.rclone(share) as r:
        ways = {one.name: partial(work.read_file, one, "large", data) for one in (a, g, r)}
        ways["smbclient"] = partial(work.smbclient_read, share, "large", data)
        return [Row("Read 256 MiB", {"smbclient": 2, "rclone": 0.25}).measure(runs, ways)]


def writing(share: Share, runs: int) -> list[Row]:
    return [_writing(share, runs, "Write 256 MiB durably", 1, LARGE)]


def creating(share: Share, runs: int) -> list[Row]:
    return [_writing(share, runs, "Create 200 files of 4 KiB durably", 200, 4096)]


def _writing(share: Share, runs: int, title: str, count: int, size: int) -> Row:
    """Neither smbclient nor rclone can be made to wait for the server's disk."""
    data = (random.Random(size).randbytes(2**20 + 1) * (size // 2**20 + 1))[:size]
    with servers.abegate(share) as a, servers.ganesha(share) as g:
        ways = {one.name: partial(work.write_files, one, share, count, data) for one in (a, g)}
        if count > 1:
            ways["bare SMB"] = partial(floor.write_files, share, count, data)
        return Row(title, {"Ganesha": 1.5}).measure(runs, ways)
