"""Running a service in the foreground until it is told to stop."""

import asyncio
import ctypes
import gc
import logging
import resource
import signal
from contextlib import AbstractAsyncContextManager

import uvloop

from gateway.cli import notifying
from gateway.cli.signals import signals

log = logging.getLogger("gateway")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _tune_memory() -> None:
    # Python's defaults would scan every cached entry again and again while a large folder is read.
    gc.freeze()
    gc.set_threshold(5000, 5, 200)
    # glibc's would hand each buffer of 1 MiB back to the kernel, and fault the next one in.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 32 * 2**20)


def _allow_descriptors() -> None:
    """The usual soft limit of 1,024 is for programs that use select()."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def run_until_stopped(service: AbstractAsyncContextManager[None], ready: str) -> None:
    _allow_descriptors()
    try:
        uvloop.run(_obey_signals(service, ready))
    finally:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Python drops its handlers as it exits.


async def _obey_signals(service: AbstractAsyncContextManager[None], ready: str) -> None:
    loop, woken = asyncio.get_running_loop(), asyncio.Event()
    signals.wake = lambda: loop.is_closed() or loop.call_soon_threadsafe(woken.set)
    signals.listen()
    async with service:
        _tune_memory()
        log.info("%s", ready)
        notifying.ready(ready)
        while not signals.wants_stop:
            await woken.wait()
            woken.clear()
            if signals.wants_reload:
                signals.wants_reload = False
                notifying.reloading()
                notifying.ready(ready)
        notifying.stopping()
