"""Capturing a loopback port's traffic, and asking Wireshark's dissectors about it."""

import socket
import subprocess
from contextlib import contextmanager

from tests.lab.site import eventually


class Capture:
    """A running capture of one loopback port."""

    def __init__(self, path, port, smb_port):
        self.path = path
        self.port = port
        self._decodings = ["-d", f"tcp.port=={port},rpc", "-d", f"tcp.port=={smb_port or 445},nbss"]

    def fields(self, display_filter, field):
        command = [
            "tshark",
            "-r",
            self.path,
            *self._decodings,
            "-Y",
            display_filter,
        ]
        found = subprocess.run([*command, "-Tfields", "-e", field], capture_output=True, text=True)
        # A capture that is still being written may end in the middle of a packet.
        assert found.returncode == 0 or "cut short" in found.stderr, found.stderr
        return found.stdout.replace(",", " ").split()

    def sees_a_probe(self):
        """Packets reach the file late, so this shows that all earlier ones have."""
        ports = []

        def probe():
            with socket.create_connection(("127.0.0.1", self.port)) as connection:
                ports.append(str(connection.getsockname()[1]))
            seen = (
                self.fields("tcp.flags.syn==1", "tcp.srcport") if self.path.stat().st_size else []
            )
            return bool(set(ports) & set(seen))

        eventually(probe, True)


@contextmanager
def capturing(path, port, smb_port=None, interface="lo"):
    wanted = " or ".join(f"tcp port {number}" for number in (port, smb_port) if number)
    command = ["dumpcap", "-q", "-B", "64", "-i", interface, "-f", wanted, "-w", "-"]
    with path.open("wb") as file, subprocess.Popen(command, stdout=file) as dumpcap:
        try:
            capture = Capture(path, port, smb_port)
            capture.sees_a_probe()
            yield capture
            capture.sees_a_probe()
        finally:
            dumpcap.terminate()
