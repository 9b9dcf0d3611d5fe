"""Hearing of what other gateways change, by LISTEN and NOTIFY."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterator

from gateway.common.errors import FileError
from gateway.database.postgres.pool import Pool
from gateway.database.records import ChangeCallback

log = logging.getLogger(__name__)

_PING_SECONDS = 0.5
_SILENCE_SECONDS = 2


class ChangeListener:
    """Listens for NOTIFY, and calls those who follow each topic.

    After a lost connection it tells them that anything may have changed.
    """

    def __init__(self, url: str) -> None:
        # Why changes may be going unheard. Empty while none is.
        self.outage = "the database has not answered yet"
        self.is_heard = asyncio.Event()
        self._pool = Pool(url, 1)
        self._followers: list[tuple[str, ChangeCallback]] = []
        self._news: defaultdict[str, set[int]] = defaultdict(set)
        self._has_news = asyncio.Event()

    @contextlib.contextmanager
    def followed(self, topic: str, follower: ChangeCallback) -> Iterator[None]:
        self._followers.append((topic, follower))
        try:
            yield
        finally:
            self._followers.remove((topic, follower))

    async def keep_listening(self) -> None:
        while True:
            try:
                await self._listen()
            except FileError as error:
                if not self.outage:
                    log.warning("%s; granting nothing until it is back", error)
                self.outage = str(error)
            except Exception as error:  # Were this task to end, old rules would stay in force.
                if self.outage != (outage := f"cannot take in the database's changes: {error!r}"):
                    log.error("%s; granting nothing until that is put right", outage)
                self.outage = outage
            await asyncio.sleep(_PING_SECONDS)

    async def _listen(self) -> None:
        async with self._pool.connection(seconds=None) as connection:
            async with asyncio.timeout(_SILENCE_SECONDS):
                await connection.add_listener("abegate", self._hear)
            for _, follower in list(self._followers):
                await follower(None)
            if self.is_heard.is_set():
                log.info("the database answers again")
            self.outage = ""
            self.is_heard.set()
            while True:
                # Python 3.11's wait_for loses a cancellation that comes together with the news.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_PING_SECONDS):
                        await self._has_news.wait()
                await self._pass_on()
                async with asyncio.timeout(_SILENCE_SECONDS):
                    await connection.execute("SELECT")

    def _hear(self, connection: object, sender: int, channel: str, notice: str) -> None:
        topic, _, key = notice.partition(" ")
        with contextlib.suppress(ValueError):
            self._news[topic].add(int(key) % 2**64)
            self._has_news.set()

    async def _pass_on(self) -> None:
        news = self._news
        self._news = defaultdict(set)
        self._has_news.clear()
        for topic, follower in list(self._followers):
            if topic in news:
                await follower(news[topic])
