"""One TCP connection: record marking (RFC 5531 11), read no faster than its budget allows."""

import asyncio
import fcntl
import logging
import termios
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import cast

from gateway.common.client_address import client_address
from gateway.common.framing import FramedProtocol
from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.config.addresses import Endpoint
from gateway.rpc import limits, xdr
from gateway.rpc.budgets import Budgets, CallPermit
from gateway.rpc.call import NoReply
from gateway.rpc.dispatch import Program, dispatch
from gateway.rpc.message import LAST_FRAGMENT
from gateway.rpc.semaphores import NestedSemaphore

_warnings = RateLimitedLog(logging.getLogger(__name__))


# Gives the program that serves a connection from this host and port, to this address of ours.
ProgramFactory = Callable[[str, int, Endpoint], Awaitable[Program]]
# Whether that is a client by its address alone, before DNS has been asked.
IsKnownClient = Callable[[str, int], bool]


@dataclass
class ServerContext:
    """What all connections of one RPC server share."""

    program_factory: ProgramFactory
    is_known_client: IsKnownClient
    max_record: int
    budgets: Budgets = field(default_factory=Budgets)
    tasks: BackgroundTasks = field(default_factory=BackgroundTasks)
    connections: set["Connection"] = field(default_factory=set)
    calls: BackgroundTasks = field(default_factory=BackgroundTasks)
    is_draining: bool = False


class Connection(FramedProtocol):
    """One client's TCP connection, which reads records and writes their replies.

    Reading pauses while its budget has no room for another call. It is aborted if a record comes
    too slowly or its replies are not read.
    """

    def __init__(self, server: ServerContext) -> None:
        super().__init__(limits.SMALL_CALL)
        self._server = server
        self._program: Program | None = None
        self._fragments = bytearray()
        self._fragment_count = 0
        # What reading waits for.
        self._read_blocker: asyncio.Task[None] | None = None
        # Of calls whose replies the kernel has yet to take.
        self._unsent: list[CallPermit] = []
        self._can_write = True
        self._record_seconds = self._unread_seconds = self._unread_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if not (peer := transport.get_extra_info("peername")):
            return self.abort()
        self._host, port = peer[:2]
        server = self._server
        if not self._admit(server.is_known_client(self._host, port)):
            return None
        # For the record that is coming in.
        self._permit = CallPermit(self._budget)
        server.connections.add(self)
        self._transport.set_write_buffer_limits(0)
        local = Endpoint(*transport.get_extra_info("sockname")[:2])
        self._read_blocker = server.tasks.start(self._create_program(port, local))
        return None

    def connection_lost(self, exc: Exception | None) -> None:
        # Calls that have begun run on: the client will come back for their cached replies.
        if self in self._server.connections:
            self._server.connections.remove(self)
            self._server.budgets.leave(self._host, self._transport)
            if self._read_blocker:
                self._read_blocker.cancel()
            self._permit.release()
            self.resume_writing()
            self._fragments = bytearray()
            self.drop_frame()

    def abort(self, cause: str = "") -> None:
        if cause:
            _warnings.warn(f"hung up on {self._host}: {cause}")
        self._transport.abort()

    def reconsider(self) -> None:
        """Move to the budget of clients or of strangers, if a reload has changed which it is."""
        if self._program and self._program.is_for_client() != self._is_client:
            self._server.budgets.leave(self._host, self._transport)
            self._admit(not self._is_client)

    @property
    def has_delivered(self) -> bool:
        """Whether the peer has acknowledged every reply.

        Closing a socket with unread input resets the connection, and drops what is still unsent.
        """
        if self._transport.is_closing():
            return True
        descriptor = self._transport.get_extra_info("socket").fileno()
        unacknowledged = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
        return not (any(unacknowledged) or self._transport.get_write_buffer_size())

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write, self._unread_seconds = True, 0
        while self._unsent:
            self._unsent.pop().release()

    def tick(self) -> None:
        """Count one second against the timeouts. Time in which reading is paused does not count."""
        if (self.is_in_frame or self._fragment_count) and not self._read_blocker:
            self._record_seconds += 1
            if self._record_seconds > limits.RECORD_SECONDS:
                self.abort(f"a record was not finished in {limits.RECORD_SECONDS} s")
        if not self._can_write:
            before = self._unread_bytes
            self._unread_bytes = self._transport.get_write_buffer_size()
            self._unread_seconds = 1 if self._unread_bytes < before else self._unread_seconds + 1
            if self._unread_seconds > limits.UNREAD_SECONDS:
                self.abort(f"it has read no reply for {limits.UNREAD_SECONDS} s")

    def frame_size(self, prefix: int) -> int | None:
        size = prefix & ~LAST_FRAGMENT
        if len(self._fragments) + size > self._server.max_record:
            self.abort(f"a record is over {self._server.max_record} bytes")
        elif self._fragment_count >= limits.MAX_FRAGMENTS:
            self.abort(f"a record has over {limits.MAX_FRAGMENTS} fragments")
        return None if self._transport.is_closing() else size

    def has_room_for(self, prefix: int, size: int) -> bool:
        if self._read_blocker or self._server.is_draining:
            self._transport.pause_reading()
            return False
        budget = self._permit.budget
        is_small = size <= limits.SMALL_CALL and prefix & LAST_FRAGMENT
        return (
            bool(is_small or self._acquire_or_pause(budget.large_calls))
            and self._acquire_or_pause(budget.calls)
            and self._acquire_or_pause(budget.steps)
        )

    def frame_received(self, prefix: int, frame: memoryview) -> None:
        permit = self._permit
        permit.held.remove(permit.budget.steps)
        if self._fragment_count or not prefix & LAST_FRAGMENT:
            self._fragments += frame
            self._fragment_count += 1
            if not prefix & LAST_FRAGMENT:
                return
            frame = memoryview(self._fragments)
            self._fragments = bytearray()
            self._fragment_count = 0
        self._permit = CallPermit(self._budget)
        self._record_seconds = 0
        self._server.calls.start(self._answer(frame, permit))

    def _admit(self, is_client: bool) -> bool:
        budgets = self._server.budgets
        admit = budgets.admit_client if is_client else budgets.admit_stranger
        if budget := admit(self._host, self._transport):
            self._budget, self._is_client = budget, is_client
        else:
            self.abort()
        return bool(budget)

    def _acquire_or_pause(self, semaphore: NestedSemaphore) -> bool:
        """Take a place in the semaphore for the incoming call, or else pause reading."""
        if semaphore in self._permit.held:
            return True
        if semaphore.try_acquire():
            self._permit.held.append(semaphore)
            return True
        self._transport.pause_reading()
        self._read_blocker = self._server.tasks.start(self._wait_for(semaphore))
        return False

    async def _wait_for(self, semaphore: NestedSemaphore) -> None:
        await self._permit.wait_for(semaphore)
        self._resume_reading()

    async def _create_program(self, port: int, local: Endpoint) -> None:
        self._program = await self._server.program_factory(self._host, port, local)
        self.reconsider()
        self._permit = CallPermit(self._budget)
        self._resume_reading()

    def _resume_reading(self) -> None:
        self._read_blocker = None
        self.split()
        is_held = self._read_blocker or self._server.is_draining or self._transport.is_closing()
        if not (is_held or self._transport.is_reading()):
            self._transport.resume_reading()

    async def _answer(self, record: memoryview, permit: CallPermit) -> None:
        assert self._program
        client_address.set(permit.budget.name)
        try:
            reply = await dispatch(self._program, record, permit)
            if not self._transport.is_closing():
                size = sum(map(len, reply))
                reply.insert(0, xdr.word(LAST_FRAGMENT | size))
                is_small = size < limits.SMALL_REPLY
                self._transport.writelines([b"".join(reply)] if is_small else reply)
        except NoReply as no_reply:
            if no_reply.hang_up:
                self._transport.close()
        finally:
            if self._can_write:
                permit.release()
            else:
                self._unsent.append(permit)
