"""One TCP connection: record marking (RFC 5531 11), and reading no faster than its share allows."""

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

_complaints = RateLimitedLog(logging.getLogger(__name__))


# Gives the program that serves a connection from this host and port, to this address of ours.
ProgramFactory = Callable[[str, int, Endpoint], Awaitable[Program]]
# Whether that is a client by its address alone, before the greeter has asked DNS.
IsKnownClient = Callable[[str, int], bool]


@dataclass
class ServerContext:
    greeter: ProgramFactory
    knows: IsKnownClient
    max_record: int
    shares: Budgets = field(default_factory=Budgets)
    tasks: BackgroundTasks = field(default_factory=BackgroundTasks)
    connections: set["Connection"] = field(default_factory=set)
    calls: BackgroundTasks = field(default_factory=BackgroundTasks)
    is_draining: bool = False


class Connection(FramedProtocol):
    def __init__(self, service: ServerContext) -> None:
        super().__init__(limits.SMALL_CALL)
        self._service = service
        self._program: Program | None = None
        self._fragments = bytearray()
        self._fragment_count = 0
        # What reading waits for.
        self._hold_up: asyncio.Task[None] | None = None
        # Of calls whose replies the kernel has yet to take.
        self._unsent: list[CallPermit] = []
        self._can_write = True
        self._record_seconds = self._unread_seconds = self._unread_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if not (peer := transport.get_extra_info("peername")):
            return self.abort()
        self._host, port = peer[:2]
        service = self._service
        if not self._admit(service.knows(self._host, port)):
            return None
        # For the record that is coming in.
        self._ticket = CallPermit(self._share)
        service.connections.add(self)
        self._transport.set_write_buffer_limits(0)
        local = Endpoint(*transport.get_extra_info("sockname")[:2])
        self._hold_up = service.tasks.start(self._greet(port, local))
        return None

    def connection_lost(self, exc: Exception | None) -> None:
        # Calls that have begun run on: the client will come back for their cached replies.
        if self in self._service.connections:
            self._service.connections.remove(self)
            self._service.shares.leave(self._host, self._transport)
            if self._hold_up:
                self._hold_up.cancel()
            self._ticket.give_back()
            self.resume_writing()
            self._fragments = bytearray()
            self.drop_frame()

    def abort(self, cause: str = "") -> None:
        if cause:
            _complaints.warn(f"hung up on {self._host}: {cause}")
        self._transport.abort()

    def reconsider(self) -> None:
        """Its next record counts against the share that it is due now."""
        if self._program and self._program.is_for_client() != self._is_client:
            self._service.shares.leave(self._host, self._transport)
            self._admit(not self._is_client)

    @property
    def has_delivered(self) -> bool:
        """Closing on input that is unread resets the connection, with whatever is on its way."""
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
            self._unsent.pop().give_back()

    def tick(self) -> None:
        """A second has passed. Time in which we do not read is not held against the client."""
        if (self.is_in_frame or self._fragment_count) and not self._hold_up:
            self._record_seconds += 1
            if self._record_seconds > limits.RECORD_SECONDS:
                self.abort(f"a record was not finished in {limits.RECORD_SECONDS} s")
        if not self._can_write:
            before, self._unread_bytes = self._unread_bytes, self._transport.get_write_buffer_size()
            self._unread_seconds = 1 if self._unread_bytes < before else self._unread_seconds + 1
            if self._unread_seconds > limits.UNREAD_SECONDS:
                self.abort(f"it has read no reply for {limits.UNREAD_SECONDS} s")

    def frame_size(self, prefix: int) -> int | None:
        size = prefix & ~LAST_FRAGMENT
        if len(self._fragments) + size > self._service.max_record:
            self.abort(f"a record is over {self._service.max_record} bytes")
        elif self._fragment_count >= limits.MAX_FRAGMENTS:
            self.abort(f"a record has over {limits.MAX_FRAGMENTS} fragments")
        return None if self._transport.is_closing() else size

    def has_room_for(self, prefix: int, size: int) -> bool:
        if self._hold_up or self._service.is_draining:
            self._transport.pause_reading()
            return False
        share = self._ticket.share
        is_small = size <= limits.SMALL_CALL and prefix & LAST_FRAGMENT
        return (
            bool(is_small or self._has(share.large_calls))
            and self._has(share.calls)
            and self._has(share.pace)
        )

    def frame_received(self, prefix: int, frame: memoryview) -> None:
        ticket = self._ticket
        ticket.held.remove(ticket.share.pace)
        if self._fragment_count or not prefix & LAST_FRAGMENT:
            self._fragments += frame
            self._fragment_count += 1
            if not prefix & LAST_FRAGMENT:
                return
            frame = memoryview(self._fragments)
            self._fragments, self._fragment_count = bytearray(), 0
        self._ticket, self._record_seconds = CallPermit(self._share), 0
        self._service.calls.start(self._answer(frame, ticket))

    def _admit(self, is_client: bool) -> bool:
        shares = self._service.shares
        admit = shares.admit_client if is_client else shares.admit_stranger
        if share := admit(self._host, self._transport):
            self._share, self._is_client = share, is_client
        else:
            self.abort()
        return bool(share)

    def _has(self, quota: NestedSemaphore) -> bool:
        if quota in self._ticket.held:
            return True
        if quota.take():
            self._ticket.held.append(quota)
            return True
        self._transport.pause_reading()
        self._hold_up = self._service.tasks.start(self._wait_for(quota))
        return False

    async def _wait_for(self, quota: NestedSemaphore) -> None:
        await self._ticket.wait_for(quota)
        self._read_on()

    async def _greet(self, port: int, local: Endpoint) -> None:
        self._program = await self._service.greeter(self._host, port, local)
        self.reconsider()
        self._ticket = CallPermit(self._share)
        self._read_on()

    def _read_on(self) -> None:
        self._hold_up = None
        self.split()
        is_held = self._hold_up or self._service.is_draining or self._transport.is_closing()
        if not (is_held or self._transport.is_reading()):
            self._transport.resume_reading()

    async def _answer(self, record: memoryview, ticket: CallPermit) -> None:
        assert self._program
        client_address.set(ticket.share.name)
        try:
            reply = await dispatch(self._program, record, ticket)
            if not self._transport.is_closing():
                size = sum(map(len, reply))
                reply.insert(0, xdr.word(LAST_FRAGMENT | size))
                is_small = size < limits.SMALL_REPLY
                self._transport.writelines([b"".join(reply)] if is_small else reply)
        except NoReply as ignored:
            if ignored.hang_up:
                self._transport.close()
        finally:
            if self._can_write:
                ticket.give_back()
            else:
                self._unsent.append(ticket)
