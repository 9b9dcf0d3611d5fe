"""Running a service in the foreground until it is told to stop."""

import asyncio
import ctypes
import gc
import logging
import os
import resource
import signal
import sys
import threading
from contextlib import AbstractAsyncContextManager, suppress
from typing import Protocol

import uvloop

from gateway.cli import notifying
from gateway.cli.signals import signals
from gateway.common.errors import CommandError, FileError
from gateway.common.metrics import counts

log = logging.getLogger("gateway")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# The steps of a stop have shorter limits of their own. This one leaves time to exit within 20 s.
_STOP_SECONDS = 19
_COLLECT_SECONDS, _GROWTH_TO_COLLECT = 30, 1.05


class Running(Protocol):
    """A service that has started."""

    @property
    def status(self) -> str: ...

    async def reload(self) -> None:
        """Read the configuration again. If it raises, nothing has changed."""


def _tune_memory() -> None:
    # Python's defaults would scan every cached entry again and again while a large directory is
    # read.
    gc.freeze()
    gc.set_threshold(5000, 5, 200)
    _keep_collecting(0)
    # glibc's would hand each buffer of 1 MiB back to the kernel, and fault the next one in.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 32 * 2**20)


def _keep_collecting(blocks_then: int) -> None:
    """Free old cycles, such as lost sessions, which those thresholds would leave for hours."""
    if sys.getallocatedblocks() > blocks_then * _GROWTH_TO_COLLECT:
        gc.collect()
        blocks_then = sys.getallocatedblocks()
    asyncio.get_running_loop().call_later(_COLLECT_SECONDS, _keep_collecting, blocks_then)


def _allow_descriptors() -> None:
    """Raise the limit on open files. The usual 1,024 is for programs that use select()."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def run_until_stopped(starting: AbstractAsyncContextManager[Running]) -> None:
    _allow_descriptors()
    try:
        uvloop.run(_obey_signals(starting))
    finally:
        # Python drops its handlers as it exits.
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)


async def _obey_signals(starting: AbstractAsyncContextManager[Running]) -> None:
    loop, woken, stopping = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    serving = asyncio.create_task(_serve(starting, woken, stopping))

    def heed() -> None:
        woken.set()
        if signals.wants_stop and not stopping.is_set():
            stopping.set()
            _begin_to_stop()
            serving.cancel()  # A start or a reload may be waiting for a server.

    signals.wake = lambda: loop.is_closed() or loop.call_soon_threadsafe(heed)
    signals.listen()
    with suppress(asyncio.CancelledError):
        await serving


async def _serve(
    starting: AbstractAsyncContextManager[Running], woken: asyncio.Event, stopping: asyncio.Event
) -> None:
    async with starting as service:
        _tune_memory()
        log.info("%s", service.status)
        notifying.ready(service.status)
        with suppress(asyncio.CancelledError):
            while not stopping.is_set():
                woken.clear()
                if signals.wants_reload:
                    signals.wants_reload = False
                    await _reload(service)
                else:
                    await woken.wait()


async def _reload(service: Running) -> None:
    notifying.reloading()
    try:
        await service.reload()
    except Exception as error:
        is_foreseen = isinstance(error, CommandError | FileError)
        log.error("not reloaded, so all stays as it was: %s", error, exc_info=not is_foreseen)
        counts.reload_failure = str(error) or repr(error)
        notifying.ready(f"{service.status}; the last reload failed: {error}")
    else:
        log.info("reloaded; %s", service.status)
        counts.reload_failure = ""
        notifying.ready(service.status)


def _begin_to_stop() -> None:
    def give_up() -> None:
        log.warning("stopping without waiting any longer; clients will send again what is unsure")
        os._exit(0)

    log.info("stopping")
    notifying.stopping()
    # A thread, so that it also ends a wait for other threads.
    deadline = threading.Timer(_STOP_SECONDS, give_up)
    deadline.daemon = True
    deadline.start()
