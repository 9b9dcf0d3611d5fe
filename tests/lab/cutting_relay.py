"""Relays that break a connection at a chosen request, or keep notifications back."""

import socket
import struct
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from gateway.smb.status import NtStatus
from gateway.smb.wire.header import Command
from tests.lab.site import eventually

BEFORE, AFTER, LATE = "before", "after", "late"
_SET_INFO_CLASSES = {10: "rename", 11: "link", 20: "resize"}
_DISPOSITION, _FILE_CREATE = 13, 2
_RPC_VERSION = b"\5\0"


@dataclass
class Cut:
    """One planned break of a connection.

    The server gets the request never (BEFORE), at once (AFTER) or on `deliver` (LATE).
    """

    kind: str | None
    when: str
    made: threading.Event = field(default_factory=threading.Event)
    deliver: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)


class Relay:
    """A TCP relay that can make cuts.

    SMB and ONC RPC both put a length of four bytes before each message.
    """

    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self._listener.getsockname()[1]
        self._cut, self._choosing = None, threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, kind, when):
        """Break the connection that carries the next request of this kind, or of any for None."""
        self._cut = cut = Cut(kind, when)
        return cut

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def kind_of(self, request):
        return None

    def pass_reply(self, send, reply):
        send(reply)

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._ask, args=(near,), daemon=True).start()

    def _ask(self, near):
        with suppress(OSError), near, socket.create_connection(self._target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            answered, cut = threading.Event(), None
            replies = threading.Thread(target=self._answer, args=(near, far, answered), daemon=True)
            replies.start()
            try:
                for request in _messages(near):
                    if cut := self._take_cut(request):
                        _hang_up(near)
                        cut.made.set()
                        if cut.when == LATE:
                            cut.deliver.wait()
                        if cut.when != BEFORE:
                            answered.clear()
                            far.sendall(request)
                            eventually(lambda: answered.is_set() or not replies.is_alive(), True)
                        return
                    far.sendall(request)
            finally:
                _hang_up(far)
                if cut:
                    cut.ended.set()

    def _answer(self, near, far, answered):
        sending = threading.Lock()

        def send(reply):
            with sending, suppress(OSError):
                near.sendall(reply)

        for reply in _messages(far):
            answered.set()
            self.pass_reply(send, reply)
        _hang_up(near)

    def _take_cut(self, request):
        with self._choosing:
            cut = self._cut
            if not cut or cut.kind not in (None, self.kind_of(request)):
                return None
            self._cut = None
            return cut


class SmbRelay(Relay):
    """A relay that cuts at SMB commands, and can keep notifications back."""

    KINDS = ("create", "finish", "remove", "rename", "resize", "WRITE", "FLUSH", "READ", "LOCK")

    def __init__(self, port):
        self.overflows = 0
        self._kept = None
        super().__init__(port)

    @contextmanager
    def without_notifications(self):
        """They arrive when the block ends. Gives the list of those that are kept back."""
        self._kept = kept = []
        try:
            yield kept
        finally:
            with self._choosing:
                self._kept = None
            for send, reply in kept:
                send(reply)

    def kind_of(self, request):
        """By the first request of a compound. `finish` is the step that makes a new file last."""
        (command, following), body = struct.unpack_from("<H6xI", request, 16), request[68:]
        if command == Command.CREATE and body[36] == _FILE_CREATE:
            return "create"
        if command == Command.WRITE and body[48:50] == _RPC_VERSION:
            return "look-up"
        if command == Command.SET_INFO and body[3] == _DISPOSITION:
            return "remove" if body[32] else "finish"
        if command == Command.SET_INFO and body[3] in _SET_INFO_CLASSES:
            return _SET_INFO_CLASSES[body[3]]
        return "FLUSH" if command == Command.SET_INFO and following else Command(command).name

    def pass_reply(self, send, reply):
        status, command = struct.unpack_from("<IH", reply, 12)
        if command == Command.CHANGE_NOTIFY and status != NtStatus.PENDING:
            self.overflows += status == NtStatus.NOTIFY_ENUM_DIR
            with self._choosing:
                if self._kept is not None:
                    self._kept.append((send, reply))
                    return
        send(reply)


def _messages(end):
    with suppress(OSError), end.makefile("rb") as stream:
        while len(prefix := stream.read(4)) == 4:
            size = int.from_bytes(prefix) % 2**31
            if len(body := stream.read(size)) < size:
                return
            yield prefix + body


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
