"""The mtime of a file that NFS users are writing. No I/O.

Before 4.23, Samba moves a file's mtime two seconds after a write, at each flush and at close, but
programs expect it to move with the write and then to stay. So the time of the write is shown, and
is set when the handle is given up. It is set no sooner and no more often than that: Samba goes on
reporting a time that was set, whoever writes, until the file's last handle is closed.
"""

import time

from gateway.smb.wire.info import FileInfo


class WriteTime:
    """The mtime to show for one open file: that of its last write, or else the server's."""

    def __init__(self) -> None:
        # What is shown in place of the server's time, until somebody else moves that.
        self.own: int | None = None
        self.was_shown = False
        self.is_written = False
        self._was_set = False
        self._server_time = 0
        self._asked_at = 0.0

    def wrote(self) -> None:
        self.own = time.time_ns() // 100 * 100
        self.was_shown = False
        self.is_written = True

    def set(self, modified: int) -> None:
        """Take a time that a user has set, which must outlast the close."""
        self.own = modified
        self.was_shown = True
        self._was_set = True

    def moved_by_gateway(self, info: FileInfo) -> None:
        self._server_time, self._asked_at = info.modified, time.monotonic()

    def observe(self, info: FileInfo, asked_at: float) -> None:
        """Note the server's time. If somebody else has moved it, that is shown from now on."""
        if asked_at >= self._asked_at:
            self.own = self.own if info.modified == self._server_time else None
            self._server_time = info.modified
            self._asked_at = asked_at

    def show(self, info: FileInfo) -> FileInfo:
        if self.own is None:
            return info
        self.was_shown = True
        changed = self.own if info.changed == info.modified else info.changed
        return info._replace(modified=self.own, changed=changed)

    def to_set(self, stays_open: bool) -> int | None:
        """Return the time to set on the server now, if any.

        While readers keep the file open, the time of the last flush is near enough.
        """
        if (
            self.own is not None
            and stays_open
            and not self._was_set
            and self._server_time >= self.own
        ):
            return None
        return self.own
