"""The audit trail: JSON lines in files of bounded size."""

import asyncio
import contextlib
import json
import logging
import os
import sys
import time
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from logging.handlers import RotatingFileHandler
from pathlib import Path

import grpc

from gateway.api.gateway_pb2 import Denial, RecordChangeRequest
from gateway.common.errors import SetupError, UnavailableError
from gateway.common.text import RateLimitedLog
from gateway.grpc_support.interceptor import RequestError, caller_name

_warnings = RateLimitedLog(logging.getLogger(__name__))

_FILES = 4
_MAX_BEHIND = 10_000
_BATCH_BYTES = 2**20


class _Series(RotatingFileHandler):
    """One log of events, rotated over four files."""

    def __init__(self, path: Path, max_bytes: int, may_lose: bool = True) -> None:
        super().__init__(path, maxBytes=max_bytes // _FILES, backupCount=_FILES - 1)
        self._may_lose = may_lose
        if self.stream and self.stream.tell() and not path.read_bytes().endswith(b"\n"):
            self.stream.write("\n")  # A crash cut the last line short.

    def handleError(self, record: logging.LogRecord) -> None:
        cause = f"cannot write the audit trail {self.baseFilename}: {sys.exception()}"
        _warnings.warn(cause)
        if not self._may_lose:
            raise UnavailableError(cause)

    def latest(self, count: int) -> list[str]:
        lines: list[str] = []
        for suffix in ("", *(f".{number}" for number in range(1, _FILES))):
            if len(lines) < count:
                with contextlib.suppress(FileNotFoundError):
                    text = Path(self.baseFilename + suffix).read_text("ascii", "replace")
                    lines[:0] = (line for line in text.split("\n") if line.endswith("}"))
        return lines


class Audit:
    """Writes and reads the audit trail.

    Denials, administrators' changes and root's have files of their own, so that no flood of one
    kind can push another out.
    """

    def __init__(self, folder: Path, max_bytes: int) -> None:
        try:
            folder.mkdir(0o700, exist_ok=True)
            self._denials = _Series(folder / "denials.jsonl", max_bytes // 3)
            self._changes = _Series(folder / "changes.jsonl", max_bytes // 3)
            self._by_root = _Series(folder / "root.jsonl", max_bytes // 3, may_lose=False)
        except OSError as error:
            raise SetupError(
                f"cannot write the audit trail in {folder}: {os.strerror(error.errno or 0)}",
                "let this user write there",
            ) from None
        self._all = self._denials, self._changes, self._by_root
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="audit")
        self._followers: set[asyncio.Queue[str]] = set()

    async def changed(
        self, action: str, path: str, before: object, after: object, by: str = ""
    ) -> None:
        event = {"by": by or caller_name.get(), "action": action, "path": path}
        await self._add(self._changes, "changed", event | {"before": before, "after": after})

    async def by_root(self, change: RecordChangeRequest) -> None:
        event = {
            "gateway": change.gateway,
            "client": change.client,
            "principal": change.principal or None,
            "action": change.action,
            "path": change.path,
            "details": dict(sorted(change.details.items())),
        }
        if change.failure:
            await self._add(self._by_root, "root failed", event | {"failure": change.failure})
        else:
            await self._add(self._by_root, "root", event)

    async def denied(self, gateway: str, denial: Denial) -> None:
        if denial.lost:
            await self._add(self._denials, "lost", {"gateway": gateway, "count": denial.lost})
        event = {
            "gateway": gateway,
            "client": denial.client,
            "uid": denial.uid if denial.HasField("uid") else None,
            "principal": denial.principal or None,
            "user": denial.user or None,
            "operation": denial.operation,
            "path": denial.path,
        }
        await self._add(self._denials, "denied", event, denial.time)

    async def refused(self, name: str, method: str) -> None:
        await self._add(self._denials, "refused", {"by": name, "method": method})

    async def read(self, last: int, follow: bool) -> AsyncIterator[list[str]]:
        """Yield the last events, and with `follow` each new one.

        The one thread keeps order, so no event is both read and followed, or neither.
        """
        arrivals: asyncio.Queue[str] = asyncio.Queue()
        if follow:
            self._followers.add(arrivals)
        try:
            loop = asyncio.get_running_loop()
            batch = list[str]()
            size = 0
            for line in await loop.run_in_executor(self._thread, self._latest, last):
                if (size := size + len(line)) > _BATCH_BYTES:
                    yield batch
                    batch = []
                    size = len(line)
                batch.append(line)
            yield batch
            while arrivals in self._followers:
                yield [await arrivals.get()]
            if follow:
                cause = "events came faster than they were read"
                raise RequestError(grpc.StatusCode.RESOURCE_EXHAUSTED, "", cause)
        finally:
            self._followers.discard(arrivals)

    def close(self) -> None:
        self._thread.shutdown()
        for series in self._all:
            with contextlib.suppress(OSError):
                series.close()

    async def _add(
        self, series: _Series, kind: str, event: Mapping[str, object], when: int = 0
    ) -> None:
        moment = datetime.fromtimestamp((when or time.time_ns()) / 1e9, UTC)
        head = {"time": f"{moment:%Y-%m-%dT%H:%M:%S.%fZ}", "event": kind}
        line = json.dumps(head | dict(event))
        if len(line) >= series.maxBytes:
            most = series.maxBytes // (2 * len(event))
            kept = {k: v if len(json.dumps(v)) < most else "(too long)" for k, v in event.items()}
            line = json.dumps(head | kept)
        for follower in list(self._followers):
            follower.put_nowait(line)
            if follower.qsize() > _MAX_BEHIND:
                self._followers.remove(follower)
        record = logging.makeLogRecord({"msg": line})
        await asyncio.get_running_loop().run_in_executor(self._thread, series.emit, record)

    def _latest(self, count: int) -> list[str]:
        # Each line begins with its time.
        lines = sorted(line for series in self._all for line in series.latest(count))
        return lines[-count:] if count else []
