"""Pieces of work. Each returns the seconds that it took, and checks its result afterwards."""

import gc
import itertools
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.servers import Server
from benchmarks.share import SHARE, Folder, Share
from tests.lab import site

_numbers = itertools.count()


def require(is_right: bool, what: str) -> None:
    if not is_right:
        raise RuntimeError(f"wrong result: {what}")


def list_folder(
    server: Server, folder: Folder, user: str = "alice", changed: dict[str, int] | None = None
) -> float:
    with server.connect(user) as client:
        gc.disable()  # As timeit does: the client's own collections are not the server's time.
        started = time.perf_counter()
        found = [(entry.name, entry.info.size) for entry in client.scandir(folder.name)]
        seconds = time.perf_counter() - started
        gc.enable()
    expected = folder.listing(user if server.has_abe else None) | (changed or {})
    require(len(found) == len(expected) and dict(found) == expected, f"{server.name}'s listing")
    return seconds


def read_file(server: Server, name: str, data: bytes) -> float:
    buffer = bytearray(b"?") * len(data)  # Filled, so that no page fault is timed.
    with server.connect() as client:
        started = time.perf_counter()
        with client.open(name, "rb") as file:
            file.readinto(buffer)
        seconds = time.perf_counter() - started
    require(buffer == data, f"what {server.name} read")
    return seconds


def write_files(server: Server, share: Share, count: int, data: bytes) -> float:
    """nfs-rs returns from a write only once the server says that it is durable."""
    with receiving(share, count, data) as directory, server.connect() as client:
        started = time.perf_counter()
        for number in range(count):
            with client.open(f"{directory}/{number}", "wb") as file:
                file.write(data)
        return time.perf_counter() - started


@contextmanager
def receiving(share: Share, count: int, data: bytes) -> Iterator[str]:
    """A new folder, which must end up with that many files of this data on the server's disk."""
    directory = share.directory(f"written-{next(_numbers)}")
    yield directory.name
    paths = list(directory.iterdir())
    require(len(paths) == count and all(p.read_bytes() == data for p in paths), "what was written")
    for path in paths:
        path.unlink()
    os.sync()


def smbclient_list(share: Share, folder: Folder) -> float:
    seconds, said = _smbclient(share, f"ls {folder.name}/*")
    found = {name: int(size) for name, size in re.findall(r"(file-\S+) +[A-Z]+ +(\d+)", said)}
    require(found == folder.listing("alice"), "smbclient's listing")
    return seconds


def smbclient_read(share: Share, name: str, data: bytes) -> float:
    """The timed copy is thrown away, so that no disk is timed; a second one is checked."""
    seconds, said = _smbclient(share, f"get {name} /dev/null")
    copy = Path(share.samba.root, "copy")
    _smbclient(share, f"get {name} {copy}")
    require(f"of size {len(data)}" in said and copy.read_bytes() == data, "what smbclient read")
    copy.unlink()
    return seconds


def _smbclient(share: Share, command: str) -> tuple[float, str]:
    """Less the time that it takes to start, connect and do nothing."""

    def run(line: str) -> tuple[float, str]:
        words = [
            "smbclient", f"//127.0.0.1/{SHARE}", "-s", str(share.samba.config), "-c", line,
            "-p", str(share.samba.port), "-U", f"alice%{site.PASSWORD}", "--client-protection=sign",
        ]  # fmt: skip
        started = time.perf_counter()
        said = subprocess.check_output(words, stderr=subprocess.STDOUT, text=True)
        return time.perf_counter() - started, said

    (idle, _), (seconds, said) = run("pwd"), run(command)
    return seconds - idle, said
