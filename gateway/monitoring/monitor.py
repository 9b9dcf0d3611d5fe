"""/livez, /readyz and /metrics, from before the service starts until after it has stopped."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from http import HTTPStatus
from typing import Protocol

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from gateway.common.text import inert
from gateway.config.addresses import Endpoint
from gateway.monitoring.http import Page, serve_http

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Watched(Protocol):
    async def obstacles(self) -> list[str]:
        """Why it should be sent no work. Empty if it is ready."""


class Monitor:
    def __init__(self) -> None:
        self._watched: Watched | None = None
        self._phase = "starting"
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)

    @contextlib.contextmanager
    def watching(self, watched: Watched) -> Iterator[None]:
        """Enter it once the service is open, and leave it before the service drains."""
        self._watched, self._phase = watched, ""
        try:
            yield
        finally:
            self._phase = "draining"

    async def liveness(self) -> Page:
        return Page(HTTPStatus.OK, "alive\n")

    async def readiness(self) -> Page:
        if obstacles := await self._obstacles():
            lines = "".join(f"not ready: {inert(obstacle)}\n" for obstacle in obstacles)
            return Page(HTTPStatus.SERVICE_UNAVAILABLE, lines)
        return Page(HTTPStatus.OK, "ready\n")

    async def metrics(self) -> Page:
        return Page(HTTPStatus.OK, generate_latest(self._registry).decode(), _METRICS_TYPE)

    async def _obstacles(self) -> list[str]:
        if self._phase or not self._watched:
            return [self._phase]
        return await self._watched.obstacles()


@contextlib.asynccontextmanager
async def serve_monitoring(listen: Endpoint | None) -> AsyncIterator[Monitor]:
    monitor = Monitor()
    pages = {"/livez": monitor.liveness, "/readyz": monitor.readiness, "/metrics": monitor.metrics}
    async with serve_http(listen, pages) if listen else contextlib.nullcontext():
        yield monitor
