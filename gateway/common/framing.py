"""Splitting a TCP stream into frames that each begin with a 32-bit word giving their size."""

import asyncio
from abc import ABC, abstractmethod

_PREFIX = 4
_SMALL = 65532


class FramedProtocol(asyncio.BufferedProtocol, ABC):
    """An asyncio protocol that delivers whole frames, for ONC RPC records and SMB2 messages.

    Small frames are cut from a scratch buffer. A large one is received straight into its own.
    """

    def __init__(self, small: int = _SMALL) -> None:
        self._scratch = memoryview(bytearray(_PREFIX + small))
        self._filled = 0
        self._large: memoryview | None = None
        self._large_prefix = 0

    @abstractmethod
    def frame_size(self, prefix: int) -> int | None:
        """The size of the frame that follows `prefix`, or None once the stream is given up."""

    @abstractmethod
    def frame_received(self, prefix: int, frame: memoryview) -> None:
        """Take a whole frame, which is the receiver's to keep and to alter."""

    def has_room_for(self, prefix: int, size: int) -> bool:
        """Return whether a frame may be given memory now.

        A subclass that says no must pause reading, and call `split` when it resumes.
        """
        return True

    @property
    def is_in_frame(self) -> bool:
        return self._filled > 0

    def drop_frame(self) -> None:
        self._large, self._filled = None, 0

    def get_buffer(self, sizehint: int) -> memoryview:
        return (self._scratch if self._large is None else self._large)[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._large is None:
            self.split()
        elif self._filled == len(self._large):
            frame = self._large
            self._large = None
            self._filled = 0
            self.frame_received(self._large_prefix, frame)

    def split(self) -> None:
        """Deliver every whole frame in the scratch buffer."""
        scratch = self._scratch
        start = 0
        end = self._filled
        while end - start >= _PREFIX:
            prefix = int.from_bytes(scratch[start : start + _PREFIX], "big")
            size = self.frame_size(prefix)
            if size is None:
                self._filled = 0
                return
            body = start + _PREFIX
            # A prefix alone is given no memory: a large frame must first fill the scratch buffer.
            has_come = body + size <= end or end - start == len(scratch)
            if not (has_come and self.has_room_for(prefix, size)):
                break
            if body + size > end:
                self._large = memoryview(bytearray(size))
                self._large_prefix = prefix
                self._filled = end - body
                self._large[: self._filled] = scratch[body:end]
                return
            start = body + size
            self.frame_received(prefix, memoryview(bytearray(scratch[body:start])))
        self._filled = end - start
        scratch[: self._filled] = scratch[start:end]
