"""/livez, /readyz and /metrics, from before the service starts until after it has stopped."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Protocol

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import Metric

from gateway.common.tasks import SingleFlight
from gateway.common.text import escape_controls
from gateway.common.version import version
from gateway.config.addresses import Endpoint
from gateway.monitoring import families
from gateway.monitoring.http import Page, serve_http

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# The share of the processor that writing the metrics out gets, however often they are asked for.
_SHARE = 0.05


class Monitored(Protocol):
    """A running service, as the probes and the metrics see it."""

    is_draining: bool

    async def unready_reasons(self) -> list[str]:
        """Why it should be sent no work. Empty if it is ready."""

    async def metrics(self) -> Iterable[Metric]: ...


@dataclass(frozen=True, slots=True)
class _Collected:
    """Metrics that are already gathered, as a prometheus_client collector."""

    metrics: Sequence[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


class Monitor:
    """The three pages, which answer also while the service starts and stops."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._monitored: Monitored | None = None
        self._scrapes: SingleFlight[None, Page] = SingleFlight()
        self._rest_until = 0.0

    @contextlib.contextmanager
    def monitoring(self, monitored: Monitored) -> Iterator[None]:
        """Answer for a service during a block, which must end before the service drains."""
        self._monitored = monitored
        try:
            yield
        finally:
            monitored.is_draining = True

    async def liveness(self) -> Page:
        return Page(HTTPStatus.OK, "alive\n")

    async def readiness(self) -> Page:
        if reasons := await self._unready_reasons():
            lines = "".join(f"not ready: {escape_controls(obstacle)}\n" for obstacle in reasons)
            return Page(HTTPStatus.SERVICE_UNAVAILABLE, lines)
        return Page(HTTPStatus.OK, "ready\n")

    async def metrics(self) -> Page:
        return await self._scrapes.run(None, self._scrape)

    async def _unready_reasons(self) -> list[str]:
        if not self._monitored:
            return ["starting"]
        return (
            ["draining"] if self._monitored.is_draining else await self._monitored.unready_reasons()
        )

    async def _scrape(self) -> Page:
        await asyncio.sleep(min(self._rest_until - time.monotonic(), 1))
        is_ready = not await self._unready_reasons()
        own = await self._monitored.metrics() if self._monitored else ()
        began = time.thread_time()
        metrics = [*families.of_any_process(self._role, is_ready), *own]
        text = generate_latest(_Collected([*metrics, *PROCESS_COLLECTOR.collect()])).decode()
        self._rest_until = time.monotonic() + (time.thread_time() - began) / _SHARE
        return Page(HTTPStatus.OK, text, _METRICS_TYPE)


@contextlib.asynccontextmanager
async def serve_monitoring(listen: Endpoint | None, role: str) -> AsyncIterator[Monitor]:
    version()
    monitor = Monitor(role)
    pages = {"/livez": monitor.liveness, "/readyz": monitor.readiness, "/metrics": monitor.metrics}
    async with serve_http(listen, pages) if listen else contextlib.nullcontext():
        yield monitor
