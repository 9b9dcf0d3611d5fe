"""A relay that makes Samba answer as other servers do, and signs what it has altered.

It works out each session's key from NTLM and the lab's password, so the server must be limited to
SMB 2.1, which signs with that key itself.
"""

import hmac
import socket
import struct
import threading
from contextlib import suppress

from impacket import ntlm

from gateway.smb.wire.header import SIGNED, Command
from tests.lab import site

SMB_2_1 = "server max protocol = SMB2_10\n"
_RPC_REQUEST, _RPC_RESPONSE, _RPC_FAULT = 0, 2, 3


def response(stub):
    return _RPC_RESPONSE, stub


def fault(status):
    return _RPC_FAULT, struct.pack("<I4x", status)


def is_last(message):
    return not any(message[20:24])


def with_body(message, body, status=0):
    message = message[:64] + body
    struct.pack_into("<I", message, 8, status)
    if not is_last(message):
        message += bytes(-len(message) % 8)
        struct.pack_into("<I", message, 20, len(message))
    return message


def failed(reply, status):
    return with_body(reply, struct.pack("<H7x", 9), status)


def unsigned(message):
    message[16] &= ~SIGNED
    message[48:64] = bytes(16)
    return message


def _messages(frame):
    while frame:
        size = int.from_bytes(frame[20:24], "little") or len(frame)
        yield bytearray(frame[:size])
        frame = frame[size:]


def _session_key(token):
    """MS-NLMP 3.3.2 and 3.2.5.1.2."""
    message = ntlm.NTLMAuthChallengeResponse()
    message.fromString(token)
    user, domain = (message[name].decode("utf-16-le") for name in ("user_name", "domain_name"))
    base = hmac.digest(ntlm.NTOWFv2(user, site.PASSWORD, domain), message["ntlm"][:16], "md5")
    return ntlm.generateEncryptedSessionKey(base, message["session_key"])


class _Conversation:
    def __init__(self, relay):
        self._relay = relay
        self._key, self._asked = b"", {}
        # Pipes' names by the message id of their CREATE and by their handle; then the last call.
        self._opening, self._pipes, self._called, self._reading = {}, {}, {}, {}

    def request(self, message):
        command, number = struct.unpack_from("<H10xQ", message, 12)
        self._asked[number] = bytes(message)
        if altered := self._relay.alter_request(command, message):
            return self._signed(altered)
        if command == Command.SESSION_SETUP and (at := message.find(b"NTLMSSP\0\3")) > 0:
            self._key = _session_key(bytes(message[at:]))
        elif command == Command.CREATE:
            at, size = struct.unpack_from("<HH", message, 108)
            self._opening[number] = message[at : at + size].decode("utf-16-le")
        elif command == Command.WRITE:
            handle, call = bytes(message[80:96]), message[112:]
            is_call = len(call) >= 24 and call[2] == _RPC_REQUEST
            opnum = int.from_bytes(call[22:24], "little") if is_call else None
            self._called[handle] = self._pipes.get(handle), opnum
        elif command == Command.READ:
            self._reading[number] = self._called.get(bytes(message[80:96]))
        return message

    def reply(self, message):
        status, command, number = struct.unpack_from("<IH10xQ", message, 8)
        if altered := self._relay.alter_reply(command, self._asked.get(number), message):
            return self._signed(altered) if altered[16] & SIGNED else altered
        if status:
            return message
        if command == Command.CREATE:
            self._pipes[bytes(message[128:144])] = self._opening.pop(number)
        elif command == Command.QUERY_INFO and b"aBmS" in message:
            return self._signed(message.replace(b"aBmS", bytes(4)))
        elif command == Command.READ:
            pipe, opnum = self._reading.pop(number) or (None, None)
            if opnum is not None and (answer := self._relay.answer(pipe, opnum)):
                kind, body = answer
                head = message[80:104]
                head[2] = kind
                struct.pack_into("<H6xI", head, 8, len(head) + len(body), len(body))
                head[12:16] = message[92:96]  # The call's id.
                struct.pack_into("<I", message, 68, len(head) + len(body))
                return self._signed(message[:80] + head + body)
        return message

    def _signed(self, message):
        message[16] |= SIGNED
        message[48:64] = bytes(16)
        message[48:64] = hmac.digest(self._key, message, "sha256")[:16]
        return message


class SigningRelay:
    """A relay that makes Samba look like another server.

    It hides Samba's signature. `answer(pipe, opnum)` may give a `response` or a `fault`.

    `alter_request(command, request)` and `alter_reply(command, request, reply)` may give a message.
    """

    def __init__(self, port):
        self.answer = lambda pipe, opnum: None
        self.alter_request = self.alter_reply = lambda *_: None
        # Whether a CLOSE is overtaken by the requests that follow it at once.
        self.has_slow_closes = False
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far, talk = socket.create_connection(self._target), _Conversation(self)
                for way in ((near, far, talk.request), (far, near, talk.reply)):
                    threading.Thread(target=self._forward, args=way, daemon=True).start()

    def _forward(self, source, sink, alter):
        sending = threading.Lock()

        def send(frame):
            with sending, suppress(OSError):
                sink.sendall(len(frame).to_bytes(4) + frame)

        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), source, source.makefile("rb") as stream:
            while size := int.from_bytes(stream.read(4)):
                frame = b"".join(map(alter, _messages(stream.read(size))))
                if self.has_slow_closes and frame[12] == Command.CLOSE:
                    threading.Timer(0.1, send, [frame]).start()
                else:
                    send(frame)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
