"""Large folders, awkward ones, and what they cost the SMB server and the policy service."""

import statistics
import time
from contextlib import closing
from functools import partial

from benchmarks import servers, work
from benchmarks.results import spread, table
from benchmarks.share import SHARE, Share
from gateway.harness.gateway_process import GatewayProcess
from tests.lab import site
from tests.lab.counting_relays import GrpcCalls, SmbRequests

_BOUND = 100_000
_SHORT_AGE = 4


def growth(share: Share, runs: int) -> str:
    columns = []
    for folder in (share.folder("list", 10_000), share.folder("many", 100_000)):
        samples = []
        for _ in range(min(runs, 3)):
            with servers.abegate(share) as gateway:
                gateway.connect().close()
                before = gateway.memory()
                cold, *warm = (work.list_folder(gateway, folder) for _ in range(4))
                after, peak = gateway.memory(), gateway.memory("VmHWM")
                samples.append((cold, statistics.median(warm), after - before, after, peak))
        columns.append([list(values) for values in zip(*samples, strict=True)])
    titles = (
        "First listing, s",
        "Warm listing, s",
        "Memory added, MiB",
        "Resident, MiB",
        "Peak, MiB",
    )
    rows = []
    for title, few, many in zip(titles, *columns, strict=True):
        digits, factor = (
            0 if "MiB" in title else 2,
            statistics.median(many) / statistics.median(few),
        )
        rows.append([title, spread(few, digits), spread(many, digits), f"{factor:.1f}"])
    return table(["Entries", "10,000", "100,000", "Factor"], rows)


def walk(share: Share, runs: int) -> str:
    share.directory("tree")
    folders = [share.folder(f"tree/{number}", 5000) for number in range(200)]
    rows, walked = [], 0
    with servers.abegate(share, cache={"max_entries": _BOUND}) as gateway:
        for folder in folders:
            work.list_folder(gateway, folder)
            walked += folder.count
            if walked in (_BOUND, 2 * _BOUND, 500_000, 1_000_000):
                memory = (f"{gateway.memory(field):.0f}" for field in ("VmRSS", "VmHWM"))
                rows.append([f"{walked:,}", *memory])
    return table([f"Entries walked, `max_entries = {_BOUND}`", "Resident, MiB", "Peak, MiB"], rows)


def awkward(share: Share, runs: int) -> str:
    rows = [
        *_distinct(share, runs),
        _changing(share, runs),
        _expired(share, runs),
        _policy_alone(share, runs),
    ]
    return table(["List 10,000", "Seconds", "Ratio to smbclient", "For each listing"], rows)


def _distinct(share: Share, runs: int) -> list[list[str]]:
    folder, samples = share.folder("distinct", 10_000, distinct=True), []
    for _ in range(runs):
        with servers.abegate(share) as gateway:
            times = [work.list_folder(gateway, folder, user) for user in ("alice", "alice", "bob")]
        samples.append((work.smbclient_list(share, folder), *times))
    peer, *own = (list(values) for values in zip(*samples, strict=True))
    return [
        _row(f"Every descriptor differs: {title}", seconds, peer)
        for title, seconds in zip(("first ever", "warm", "a second user"), own, strict=True)
    ]


def _changing(share: Share, runs: int) -> list[str]:
    folder, seconds, peer, counts = share.folder("list", 10_000), [], [], []
    with (
        closing(SmbRequests(share.samba.port)) as smb,
        servers.abegate(share, smb_port=smb.port) as gateway,
    ):
        work.list_folder(gateway, folder)
        for turn in range(2 * runs):
            with smb.counting() as requests:
                changed = share.touch(folder, turn)
                time.sleep(1)
                seconds.append(work.list_folder(gateway, folder, changed=changed))
            counts.append(requests.total())
        peer = [work.smbclient_list(share, folder) for _ in range(runs)]
    return _row("One file changes every second", seconds, peer, f"{spread(counts, 0)} SMB requests")


def _expired(share: Share, runs: int) -> list[str]:
    folder, seconds, peer = share.folder("list", 10_000), [], []
    with servers.abegate(share, cache={"max_age_seconds": _SHORT_AGE}) as gateway:
        work.list_folder(gateway, folder)
        for _ in range(runs):
            peer.append(work.smbclient_list(share, folder))
            time.sleep(_SHORT_AGE)
            seconds.append(work.list_folder(gateway, folder))
    return _row("The cached listing is older than `max_age_seconds`", seconds, peer)


def _policy_alone(share: Share, runs: int) -> list[str]:
    folder, home = share.folder("list", 10_000), servers.new_home(share)
    config = site.write_config(home, [site.export(share.samba, SHARE)])
    service = GatewayProcess(config, "policy", "serve")
    try:
        with (
            closing(GrpcCalls(home / "state/policy.sock")) as calls,
            servers.abegate(share, policy={"connect": f"unix:{calls.socket}"}) as gateway,
        ):
            listing = partial(work.list_folder, gateway, folder)
            with calls.counting() as cold:
                listing()
            with calls.counting() as warm:
                seconds = [listing() for _ in range(runs)]
    finally:
        service.stop()
    peer = [work.smbclient_list(share, folder) for _ in range(runs)]
    cost = f"{warm.total() / runs:g} policy calls; the first made {cold.total()}"
    return _row("The policy service runs alone: warm", seconds, peer, cost)


def _row(title: str, seconds: list[float], peer: list[float], cost: str = "") -> list[str]:
    return [
        title,
        spread(seconds),
        f"{statistics.median(seconds) / statistics.median(peer):.2f}",
        cost,
    ]
