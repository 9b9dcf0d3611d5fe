"""A relay that stops a gateway between two of its SMB requests."""

import socket
import struct
import threading
from contextlib import contextmanager, suppress

from gateway.smb.wire.header import Command

_PENDING = 0x103
_UPKEEP = {"NEGOTIATE", "SESSION_SETUP", "TREE_CONNECT", "ECHO", "CHANGE_NOTIFY", "CANCEL"}
_SETTING = {10: "RENAME", 11: "LINK", 13: "DISPOSITION"}


def _frames(end):
    """Each frame, with the status, name and message id of every message in it."""
    with end.makefile("rb") as stream:
        while prefix := stream.read(4):
            frame, messages, offset, following = stream.read(int.from_bytes(prefix)), [], 0, 1
            while following:
                status, command, following, number = struct.unpack_from(
                    "<IH6xIQ", frame, offset + 8
                )
                name = Command(command).name
                if name == "SET_INFO":
                    name = _SETTING.get(int.from_bytes(frame[offset + 67 : offset + 68]), name)
                messages.append((status, name, number))
                offset += following
            yield prefix + frame, messages


class _Pair:
    def __init__(self, near, far):
        self.near, self.far = near, far
        self.commands, self.unanswered, self.notifications = set(), set(), []
        self.sending = threading.Lock()

    def answer(self, frame):
        with self.sending, suppress(OSError):
            self.near.sendall(frame)

    def cut(self):
        for end in (self.near, self.far):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Stepper:
    """A relay that runs an action before a chosen SMB request."""

    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._pairs, self._steps, self._actions, self._failures = [], [], {}, []
        self._is_deaf = False
        self._state = threading.Condition()
        threading.Thread(target=self._accept, daemon=True).start()

    @contextmanager
    def deaf(self):
        """Holds back notifications, as a slow server would."""
        self._is_deaf = True
        try:
            yield
        finally:
            with self._state:
                self._is_deaf = False
                for pair in self._pairs:
                    while pair.notifications:
                        pair.answer(pair.notifications.pop(0))

    @contextmanager
    def stepping(self, actions):
        """`actions[n]` runs when all before request n is answered. Gives the requests' names."""
        with self._state:
            self._steps, self._actions = [], actions
        try:
            yield self._steps
        finally:
            with self._state:
                self._steps, self._actions = [], {}
        if self._failures:
            raise self._failures.pop()

    def cut(self, command):
        """Break each connection that has carried this command."""
        for pair in self._pairs:
            if command in pair.commands:
                pair.cut()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = _Pair(self._listener.accept()[0], socket.create_connection(self._target))
                for end in (pair.near, pair.far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._pairs.append(pair)
                for work in (self._ask, self._answer):
                    threading.Thread(target=work, args=(pair,), daemon=True).start()

    def _ask(self, pair):
        with suppress(OSError), pair.near:
            for frame, messages in _frames(pair.near):
                names = [name for _, name, _ in messages]
                pair.commands.update(names)
                # These go by the clock or by the cache's size, not by the operation.
                is_at_root = names[0] == "CREATE" and frame[114:116] == b"\0\0"
                ends_watch = names == ["CLOSE"] and "CHANGE_NOTIFY" in pair.commands
                if not (names[0] in _UPKEEP or is_at_root or ends_watch):
                    self._step(pair, names, messages[-1][2])
                pair.far.sendall(frame)
        pair.cut()

    def _step(self, pair, names, number):
        with self._state:
            action = self._actions.get(len(self._steps))
            self._steps.append(" ".join(names))
            if action:
                self._state.wait_for(lambda: not any(p.unanswered for p in self._pairs), 10)
                try:
                    action()
                except Exception as failure:
                    self._failures.append(failure)
            pair.unanswered.add(number)

    def _answer(self, pair):
        with suppress(OSError), pair.far:
            for frame, messages in _frames(pair.far):
                with self._state:
                    pair.unanswered -= {n for status, _, n in messages if status != _PENDING}
                    self._state.notify_all()
                    status, name, _ = messages[0]
                    if self._is_deaf and name == "CHANGE_NOTIFY" and status != _PENDING:
                        pair.notifications.append(frame)
                        continue
                pair.answer(frame)
        pair.unanswered.clear()
        pair.cut()
