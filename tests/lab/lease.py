"""An SMB client that caches a file under a lease or an oplock, and gives way when asked."""

import os
import select
import struct
import threading

from impacket import smb3structs

from gateway.acl import rights
from gateway.harness.smb_admin import SmbAdmin
from gateway.harness.smb_user import split_share
from tests.lab.member import WORKGROUP

_READ_WRITE_HANDLE = 7
_LEASE_LEVEL = 0xFF
_ACK_REQUIRED = 1
_HEADER = 64
_BATCH_LEVEL = 9


class Lease:
    """A file that an SMB user holds under a lease.

    Opening the file for its data breaks the lease. Reading its attributes or ACL does not.
    """

    def __init__(self, samba, path):
        self.is_broken = False
        self._client = SmbAdmin(samba, domain=WORKGROUP)
        self._server = self._client.connection.getSMBServer()
        share, rest = split_share(path)
        self._tree = self._client.connection.connectTree(share)
        self._take(rest.strip("/").replace("/", "\\").encode("utf-16-le"))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._give_way)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()
        self._server.close_session()

    def _take(self, name):
        """MS-SMB2 2.2.13 and 2.2.13.2.8."""
        context = struct.pack("<4xHH2xHI4s4x", 16, 4, 24, 32, b"RqLs")
        context += struct.pack("<16sI12x", os.urandom(16), _READ_WRITE_HANDLE)
        padded, start = name + bytes(-len(name) % 8), _HEADER + 56
        request = struct.pack(
            "<HxBI16xI4xII4xHHII", 57, _LEASE_LEVEL, smb3structs.SMB2_IL_IMPERSONATION,
            rights.READ | rights.WRITE, 7, smb3structs.FILE_OPEN,
            start, len(name), start + len(padded), len(context),
        )  # fmt: skip
        reply = self._server.recvSMB(
            self._send(smb3structs.SMB2_CREATE, request + padded + context)
        )
        assert reply["Status"] == 0
        granted = reply["Data"].partition(b"RqLs")[2]
        assert struct.unpack_from("<20xI", granted) == (_READ_WRITE_HANDLE,)

    def _give_way(self):
        """MS-SMB2 2.2.23.2 and 2.2.24.2. impacket cannot receive what it did not ask for."""
        while not self._closing.is_set():
            if select.select([self._server.get_socket()], [], [], 0.05)[0]:
                body = self._receive()[_HEADER:]
                self._answer(body)

    def _answer(self, body):
        if body[0] == 44:
            flags, key, state = struct.unpack_from("<4xI16s4xI", body)
            self.is_broken = True
            if flags & _ACK_REQUIRED:
                answer = struct.pack("<H6x16sI8x", 36, key, state)
                self._send(smb3structs.SMB2_OPLOCK_BREAK, answer)

    def _receive(self):
        return self._server._NetBIOSSession.recv_packet(10).get_trailer()

    def _send(self, command, body):
        packet = self._server.SMB_PACKET()
        packet["Command"], packet["TreeID"], packet["Data"] = command, self._tree, body
        return self._server.sendSMB(packet)


class Oplock(Lease):
    """A file that an SMB user holds under an oplock.

    The older kind, which even reading the file's ACL breaks.
    """

    def _take(self, name):
        request = struct.pack(
            "<HxBI16xI4xII4xHH8x", 57, _BATCH_LEVEL, smb3structs.SMB2_IL_IMPERSONATION,
            rights.READ | rights.WRITE, 7, smb3structs.FILE_OPEN, _HEADER + 56, len(name),
        )  # fmt: skip
        reply = self._server.recvSMB(self._send(smb3structs.SMB2_CREATE, request + name))
        assert (reply["Status"], reply["Data"][2]) == (0, _BATCH_LEVEL)

    def _answer(self, body):
        """MS-SMB2 2.2.24.1: the acknowledgement repeats the notice."""
        if not self.is_broken:
            self.is_broken = True
            self._send(smb3structs.SMB2_OPLOCK_BREAK, body[:24])
