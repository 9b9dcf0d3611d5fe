"""Small requests: many at once, and beside somebody else's large one.

A seek to a file's end is how nfs-rs is made to send GETATTR alone.
"""

import asyncio
import multiprocessing
import os
import statistics
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import nfs_rs

from benchmarks import servers, work
from benchmarks.results import spread, table
from benchmarks.servers import Server
from benchmarks.share import Share

_CLIENTS = 200
_SECONDS = 2
_PERIOD_SECONDS = 0.02
_SMALL = 4096


class _Rate(NamedTuple):
    per_second: float
    # The NFS server's own, in microseconds for each operation.
    cpu: float


def fairness(share: Share, runs: int) -> str:
    folder, rows = share.folder("many", 100_000), []
    share.file("small", _SMALL)
    # The lister has a process of its own, or it would hold up the other's Python too.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as lister:
        lister.submit(work.require, True, "").result()
        for run in range(min(runs, 3)):
            with (
                servers.abegate(share) as gateway,
                gateway.connect("bob") as bob,
                bob.open("small", "rb") as file,
            ):
                waits = []
                listing = lister.submit(work.list_folder, gateway, folder)
                # From when each was due, so that a stall counts for every call that it holds up.
                due = time.perf_counter()
                while not listing.done():
                    work.require(file.seek(0, os.SEEK_END) == _SMALL, "GETATTR")
                    waits.append(1000 * (time.perf_counter() - due))
                    due += _PERIOD_SECONDS
                    time.sleep(max(0, due - time.perf_counter()))
                listing.result()
            figures = (statistics.median(waits), statistics.quantiles(waits, n=100)[98], max(waits))
            rows.append([f"Run {run + 1}: {len(waits):,} calls", *(f"{ms:.1f}" for ms in figures)])
    title = "GETATTR in ms, while another user lists 100,000 cold"
    return table([title, "Median", "99th percentile", "Longest"], rows)


def rates(share: Share, runs: int) -> str:
    data = share.file("small", _SMALL)
    measured: dict[tuple[str, int], dict[str, list[_Rate]]] = {}
    with servers.abegate(share) as gateway, servers.ganesha(share) as ganesha:
        for _ in range(runs):
            for clients in (1, _CLIENTS):
                for server in (gateway, ganesha):
                    for name, rate in asyncio.run(_rates(server, clients, data)).items():
                        row = measured.setdefault((name, clients), {})
                        row.setdefault(server.name, []).append(rate)
    rows = []
    for (name, clients), row in sorted(measured.items()):
        own, peer = ([rate.per_second for rate in rates] for rates in row.values())
        cpu = (f"{statistics.median(rate.cpu for rate in rates):.0f}" for rates in row.values())
        ratio = statistics.median(own) / statistics.median(peer)
        rows.append(
            [name, str(clients), spread(own, 0), spread(peer, 0), f"{ratio:.2f}", " / ".join(cpu)]
        )
    headers = ["Operations a second", "Clients", "abegate", "Ganesha", "Ratio", "CPU for each, µs"]
    return table(headers, rows)


async def _rates(server: Server, count: int, data: bytes) -> dict[str, _Rate]:
    clients = [
        await nfs_rs.AsyncClient.connect(server.url, **server.options()) for _ in range(count)
    ]
    files = [await client.open("small", "rb") for client in clients]

    async def get_attributes(index: int) -> bool:
        return await files[index].seek(0, os.SEEK_END) == _SMALL

    async def look_up(index: int) -> bool:
        return (await clients[index].stat("small")).size == _SMALL

    async def read(index: int) -> bool:
        return await files[index].read_at(0, _SMALL) == data

    try:
        operations = {
            "GETATTR": get_attributes,
            "LOOKUP and GETATTR": look_up,
            "READ of 4 KiB": read,
        }
        return {
            name: await _rate(server, operation, count) for name, operation in operations.items()
        }
    finally:
        for file, client in zip(files, clients, strict=True):
            await file.close()
            await client.close()


async def _rate(server: Server, operation: Callable[[int], Awaitable[bool]], clients: int) -> _Rate:
    async def repeat(index: int) -> int:
        done = 0
        while time.perf_counter() < started + _SECONDS:
            work.require(await operation(index), operation.__name__)
            done += 1
        return done

    started, cpu = time.perf_counter(), server.cpu_seconds()
    done = sum(await asyncio.gather(*map(repeat, range(clients))))
    return _Rate(done / (time.perf_counter() - started), 1e6 * (server.cpu_seconds() - cpu) / done)
