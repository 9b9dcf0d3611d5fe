"""A server of a few small pages, on the gateway's own event loop.

Anybody may connect, so each connection gets one short request and a few seconds. When all places
are taken the oldest connection goes, so that idle ones cannot keep a probe out.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

import h11

from gateway.common.errors import SetupError
from gateway.common.tasks import BackgroundTasks
from gateway.config.addresses import Endpoint

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 8192
PATIENCE_SECONDS = 5


class Page(NamedTuple):
    status: HTTPStatus
    text: str
    content_type: str = "text/plain; charset=utf-8"


Pages = Mapping[str, Callable[[], Awaitable[Page]]]


@contextlib.asynccontextmanager
async def serve_http(endpoint: Endpoint, pages: Pages) -> AsyncIterator[None]:
    tasks = BackgroundTasks()
    visits: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def end(visit: asyncio.Task[None]) -> None:
        if writer := visits.pop(visit, None):
            writer.transport.abort()
            visit.cancel()

    def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(visits) >= MAX_CONNECTIONS:
            end(next(iter(visits)))
        visit = tasks.start(_serve_connection(reader, writer, pages))
        visits[visit] = writer
        visit.add_done_callback(end)

    listener = await asyncio.start_server(admit, sock=_bind(endpoint), limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        listener.close()
        await tasks.stop()


async def _serve_connection(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pages: Pages
) -> None:
    connection = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
    with contextlib.suppress(OSError):  # TimeoutError is one.
        async with asyncio.timeout(PATIENCE_SECONDS):
            method = b""
            try:
                while (request := connection.next_event()) is h11.NEED_DATA:
                    connection.receive_data(await reader.read(MAX_REQUEST_BYTES))
                if not isinstance(request, h11.Request):
                    return
                method = request.method
                page = await _page_for(request, pages)
            except h11.RemoteProtocolError as error:
                page = Page(HTTPStatus(error.error_status_hint), "that is no short HTTP request\n")
            if not writer.is_closing():
                writer.write(_response(connection, page, has_body=method != b"HEAD"))
                writer.close()
                await writer.wait_closed()


async def _page_for(request: h11.Request, pages: Pages) -> Page:
    path = request.target.decode("latin-1").partition("?")[0]
    if path not in pages:
        return Page(HTTPStatus.NOT_FOUND, f"there are only {', '.join(pages)}\n")
    if request.method not in (b"GET", b"HEAD"):
        return Page(HTTPStatus.METHOD_NOT_ALLOWED, "use GET\n")
    return await pages[path]()


def _response(connection: h11.Connection, page: Page, has_body: bool) -> bytes:
    body = page.text.encode()
    headers = [
        ("Content-Type", page.content_type),
        ("Content-Length", str(len(body))),
        ("Allow", "GET, HEAD"),
        ("Connection", "close"),
    ]
    head = h11.Response(status_code=page.status, reason=page.status.phrase, headers=headers)
    return connection.send(head) + (connection.send(h11.Data(body)) if has_body else b"")


def _bind(endpoint: Endpoint) -> socket.socket:
    host = endpoint.host
    both = endpoint.host == "::"
    if both and not socket.has_dualstack_ipv6():
        host, both = "0.0.0.0", False
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, endpoint.port), family=family, dualstack_ipv6=both)
    except OSError as error:
        raise SetupError(
            f"cannot listen on {endpoint}: {os.strerror(error.errno or 0)}",
            "under [monitoring], give each process a free port at an address of this machine",
        ) from None
