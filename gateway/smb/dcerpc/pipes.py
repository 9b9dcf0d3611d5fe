"""Runs impacket's DCE/RPC stubs in a thread, over named pipes of our own connection.

So look-ups are signed, verified, encrypted and timed out just as file requests are.
"""

import asyncio
import logging
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from impacket.dcerpc.v5 import rpcrt, transport

from gateway.acl import rights
from gateway.common.errors import SetupError
from gateway.smb.files import SmbOpen
from gateway.smb.status import DisconnectedError, NtStatus, ProtocolError, SmbError, StatusError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply, Request

T = TypeVar("T")

_CALL_SECONDS = 15
_MAX_FRAGMENT = 65535
_ERROR_ACCESS_DENIED = 5
# C706 12.6.4.10: version 5.0, a response, its first and last fragment, little-endian. Its length
# and that of its verifier follow.
_WHOLE_RESPONSE = bytes([5, 0, 2, 3, 0x10, 0, 0, 0])
_CALL_ID_AT, _STUB_AT = 12, 24

# It logs the bytes of a reply that it cannot decode, and then raises as well.
logging.getLogger("impacket").disabled = True


class WithheldError(SmbError, SetupError):
    """The server answers a look-up with a refusal, which only an administrator can end."""


def status_of(error: BaseException) -> int | None:
    """Return the NTSTATUS or Win32 code that a failed look-up ended in, if any."""
    cause = error.__cause__ or error
    if isinstance(cause, StatusError):
        return cause.status
    if not isinstance(cause, rpcrt.DCERPCException):
        return None
    # Of a fault, impacket keeps only the name.
    named = (code for code, name in rpcrt.rpc_status_codes.items() if name == cause.error_string)
    code: int | None = next(named, cause.get_error_code())
    return code


def is_denial(error: BaseException) -> bool:
    return status_of(error) in (_ERROR_ACCESS_DENIED, NtStatus.ACCESS_DENIED)


class _PipeTransport(transport.DCERPCTransport):  # type: ignore[misc]
    """impacket's transport interface, over one named pipe."""

    def __init__(self, pipes: "Pipes", name: str) -> None:
        super().__init__("", 0)
        self._pipes = pipes
        create_request = requests.open_existing(name, rights.READ | rights.WRITE)
        self._handle = requests.opened_handle(pipes.call(create_request))
        pipes.opened.append(SmbOpen(pipes.tree, self._handle))
        self._unsent: list[Request] = []
        self._unread = b""

    def send(self, data: bytes, forceWriteAndx: int = 0, forceRecv: int = 0) -> None:
        """The last fragment goes out with the READ for its answer, which saves a round trip."""
        for request in self._unsent:
            self._pipes.call(request).check()
        self._unsent = [requests.write(self._handle, 0, data)]

    def recv(self, forceRecv: int = 0, count: int = 0) -> bytes:
        data, self._unread = self.peek(), b""
        return data

    def peek(self) -> bytes:
        if not self._unread:
            unsent, self._unsent = self._unsent, []
            reply = self._pipes.call(*unsent, requests.read(self._handle, 0, _MAX_FRAGMENT))
            if reply.status != NtStatus.BUFFER_OVERFLOW:
                reply.check()
            self._unread = bytes(requests.read_data(reply))
        if not self._unread:
            raise DisconnectedError("the server closed a pipe")
        return self._unread


class _Rpc(rpcrt.DCERPC_v5):  # type: ignore[misc]
    """impacket's connection, which would spend a quarter of a look-up on reading the header."""

    def recv(self) -> Any:
        pipe = self.get_rpc_transport()
        data = pipe.peek()
        is_plain = data[:_CALL_ID_AT] == _WHOLE_RESPONSE + struct.pack("<HH", len(data), 0)
        return pipe.recv()[_STUB_AT:] if is_plain else super().recv()


class Pipes:
    """The pipes of one connection. Only the worker thread may use it."""

    def __init__(self, tree: Tree, loop: asyncio.AbstractEventLoop) -> None:
        self.tree = tree
        self.opened: list[SmbOpen] = []
        self._loop = loop
        self._bound: dict[bytes, Any] = {}

    def bound(self, name: str, interface: bytes) -> Any:
        if interface not in self._bound:
            rpc = _Rpc(_PipeTransport(self, name))
            rpc.bind(interface)
            self._bound[interface] = rpc
        return self._bound[interface]

    def call(self, *each: Request) -> Reply:
        """Send requests at once, and return the last reply. The others must succeed."""

        async def send_all() -> Reply:
            *first, last = (asyncio.ensure_future(self.tree.call(one)) for one in each)
            try:
                for sent in first:
                    (await sent)[0].check()
                return (await last)[0]
            finally:
                if not (last.cancel() or last.cancelled()):
                    last.exception()  # The first failure is the one to tell.

        replies = asyncio.run_coroutine_threadsafe(send_all(), self._loop)
        try:
            return replies.result(_CALL_SECONDS)
        except TimeoutError:
            replies.cancel()
            raise DisconnectedError(f"no answer to a look-up for {_CALL_SECONDS} s") from None


class PipeWorker:
    """The thread on which blocking look-ups run, one at a time, with its pipes."""

    def __init__(self, connector: TreeConnector) -> None:
        self._connector = connector
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="smb-pipes")
        self._mutex = asyncio.Lock()
        self._pipes: Pipes | None = None

    async def run(self, work: Callable[[Pipes], T]) -> T:
        """Run a look-up.

        Raises SmbError for every failure, so that none is mistaken for an answer.
        """
        async with self._mutex:
            if self._pipes:
                try:
                    return await self._attempt(self._pipes, work)
                except SmbError:
                    pass  # Samba ends idle RPC workers, so an old pipe gets a second chance.
            self._pipes = Pipes(await self._connector.tree(), asyncio.get_running_loop())
            return await self._attempt(self._pipes, work)

    async def close(self) -> None:
        await asyncio.to_thread(self._thread.shutdown)

    async def _attempt(self, pipes: Pipes, work: Callable[[Pipes], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work, pipes)
        except Exception as error:  # impacket raises the bare class for some malformed replies.
            self._pipes = None
            for pipe in pipes.opened:
                await pipe.close()
            if isinstance(error, SmbError):
                raise
            raise ProtocolError(f"a look-up failed: {error}") from error
