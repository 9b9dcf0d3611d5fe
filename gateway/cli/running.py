"""Running a service in the foreground until it is told to stop."""

import asyncio
import logging
import signal
from contextlib import AbstractAsyncContextManager

import uvloop

from gateway.common.text import inert

log = logging.getLogger("gateway")


class _InertFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return inert(super().formatMessage(record))


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_InertFormatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    log.setLevel(logging.INFO)


def run_until_stopped(service: AbstractAsyncContextManager[None], ready: str) -> None:
    async def run() -> None:
        stop = asyncio.Event()
        async with service:
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
            log.info("%s", ready)
            await stop.wait()

    uvloop.run(run())
