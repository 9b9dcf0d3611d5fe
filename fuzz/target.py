"""What a target is, and what several of them need."""

import asyncio
import functools
import json
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Final, NamedTuple

from gateway.common.framing import FramedProtocol

RECORDED: Final = Path(__file__).with_name("recorded.json")


class Target(NamedTuple):
    """A parser to fuzz, with its seeds."""

    # Raises on a finding. Returns whether the parser accepted the input, as it must some seed.
    run: Callable[[bytes], bool]
    seeds: Callable[[], list[bytes]]


def recorded(prefix: str) -> list[list[bytes]]:
    """Samba's replies in each conversation whose name starts so."""
    talks = json.loads(RECORDED.read_text())
    return [list(map(bytes.fromhex, talks[name])) for name in talks if name.startswith(prefix)]


def in_loop(run: Callable[[bytes], Coroutine[Any, Any, bool]]) -> Callable[[bytes], bool]:
    """An exception that a task or callback leaves to the event loop is a finding too."""

    @functools.wraps(run)
    def blocking(data: bytes) -> bool:
        loop, stray = asyncio.new_event_loop(), []
        loop.set_exception_handler(lambda _, context: stray.append(context))
        try:
            accepted = loop.run_until_complete(run(data))
            loop.run_until_complete(settle())
            assert not asyncio.all_tasks(loop), "a task outlives its connection"
        finally:
            loop.close()
        assert not stray, stray
        return accepted

    return blocking


async def settle() -> None:
    """Let tasks that wait for no I/O get as far as they can."""
    for _ in range(4):
        await asyncio.sleep(0)


def feed(protocol: FramedProtocol, stream: bytes, step: int = 2**16) -> None:
    while stream:
        buffer = protocol.get_buffer(-1)
        assert 0 < len(buffer) <= 2**24
        count = min(step, len(buffer), len(stream))
        buffer[:count], stream = stream[:count], stream[count:]
        protocol.buffer_updated(count)


class Wire(asyncio.Transport):
    """Stands in for a socket, and keeps what is written."""

    def __init__(self) -> None:
        super().__init__({"peername": ("127.0.0.1", 700), "sockname": ("127.0.0.1", 2049)})
        self.written: list[bytes] = []
        self._is_closing = self._is_paused = False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self.written.append(bytes(data))

    def close(self) -> None:
        self._is_closing = True

    abort = close

    def is_closing(self) -> bool:
        return self._is_closing

    def is_reading(self) -> bool:
        return not self._is_paused

    def pause_reading(self) -> None:
        self._is_paused = True

    def resume_reading(self) -> None:
        self._is_paused = False

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """Nothing is ever left unwritten."""
