"""Relays that count what a gateway asks of the SMB server and of the policy service."""

import socket
import struct
import threading
from collections import Counter
from contextlib import contextmanager, suppress

from gateway.smb.wire import leases
from gateway.smb.wire.header import Command

_HTTP2_PREFACE, _HTTP2_HEADERS = 24, 1


class _Relay:
    def __init__(self, listener, target):
        self._listener = listener
        self._target = target
        self._counts = Counter()
        threading.Thread(target=self._accept, daemon=True).start()

    @contextmanager
    def counting(self):
        """Gives a Counter, which is filled when the block ends."""
        before, during = self._counts.copy(), Counter()
        yield during
        during.update(self._counts.copy() - before)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket(self._listener.family)
                far.connect(self._target)
                for end in (near, far) if far.family == socket.AF_INET else ():
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._ask, args=(near, far), daemon=True).start()
                threading.Thread(target=self._answer, args=(near, far), daemon=True).start()

    def _ask(self, near, far):
        with suppress(OSError), near, near.makefile("rb") as stream:
            for frame, kinds in self._frames(stream):
                self._counts.update(kinds)
                far.sendall(frame)
        with suppress(OSError):
            far.shutdown(socket.SHUT_RDWR)

    def _answer(self, near, far):
        with suppress(OSError), far:
            while data := far.recv(2**20):
                near.sendall(data)
            near.shutdown(socket.SHUT_RDWR)


class SmbRequests(_Relay):
    """A relay in front of Samba.

    Counts by command. What goes by the clock is left out: keep-alives, looks at the share's root,
    and the watches' own requests and leases.
    """

    def __init__(self, port):
        self.round_trips = 0
        super().__init__(socket.create_server(("127.0.0.1", 0)), ("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]

    def _frames(self, stream):
        has_leases = False
        while prefix := stream.read(4):
            frame, names, offset = stream.read(int.from_bytes(prefix)), [], 0
            while True:
                command, following = struct.unpack_from("<H6xI", frame, offset + 12)
                names.append(Command(command).name)
                offset += following
                if not following:
                    break
            is_at_root = names[0] == "CREATE" and frame[110:112] == b"\0\0"
            is_leasing = names == ["CREATE"] and frame[67] == leases.OPLOCK_LEVEL
            has_leases |= is_leasing
            is_upkeep = is_leasing or (has_leases and names == ["CLOSE"])
            is_left_out = is_at_root or is_upkeep or names[0] in ("ECHO", "CHANGE_NOTIFY")
            self.round_trips += not is_left_out
            yield prefix + frame, [] if is_left_out else names


class GrpcCalls(_Relay):
    """A relay in front of the policy service.

    Each call begins with one HEADERS frame (RFC 9113 6.2).
    """

    def __init__(self, path):
        self.socket = path.with_suffix(".counted")
        super().__init__(socket.create_server(str(self.socket), family=socket.AF_UNIX), str(path))

    def _frames(self, stream):
        yield stream.read(_HTTP2_PREFACE), []
        while head := stream.read(9):
            yield (
                head + stream.read(int.from_bytes(head[:3])),
                ["call"] * (head[3] == _HTTP2_HEADERS),
            )
