"""Users who work on the same files at once, and note all that they do and see."""

import itertools
import math
import socket
import struct
import time
from collections import Counter
from contextlib import contextmanager, suppress

from impacket.nt_errors import STATUS_FILE_LOCK_CONFLICT
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, data, files, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import history, site
from tests.lab.history import CELL, CELLS, Edit, Hold, Look
from tests.lab.nfs import Client
from tests.lab.recovering_session import RecoveringSession, SessionLost

LONG_AGO = 480_000_000
_EPOCH = time.monotonic()
_serials = itertools.count(1)
_ATTRIBUTES = (Attr.CHANGE, Attr.SIZE, Attr.TIME_METADATA)
_MASK = files.AttributeMask(basics.bitmap_of(basics.bits_of(_ATTRIBUTES)))
_MORE_THAN_ALL = 2 * CELL * CELLS


def now():
    return time.monotonic() - _EPOCH


class Refused(Exception):
    """Somebody else's lock is in the way."""


class _Contender:
    """Makes the choices. A subclass carries them out, on the file that it is visiting."""

    def __init__(self, name, through, random):
        self.name, self.through, self._random = name, through, random
        self.counts, self.visits = Counter(), 0
        self._file = self._hold = None

    def visit(self, file):
        """`file` is a History, whose name is a path."""
        actions = {
            self._write: 5, self._allocate: 3, self._truncate: 2, self._deallocate: 1,
            self._date: 1, self._rewrite: 2, self._look: 5, self._append_under_a_lock: 2,
        }  # fmt: skip
        self._file = file
        with self._visiting():
            count = self._random.randint(1, 5)
            for action in self._random.choices(list(actions), list(actions.values()), k=count):
                with suppress(Refused):
                    action()
        self.visits += 1

    def _cells(self):
        first = self._random.randrange(CELLS)
        return range(first, min(CELLS, first + self._random.randint(1, 2)))

    def _write(self, cells=None):
        cells = cells or self._cells()
        # No byte of it is zero, and no other write has the same.
        marks = [b"%07d " % next(_serials) for _ in cells]
        content = b"".join(mark * (CELL // len(mark)) for mark in marks)
        with self._editing("write", f"{marks} to {cells}", history.writing(cells.start, content)):
            self.write(cells.start * CELL, content)

    def _allocate(self):
        end = self._cells().stop
        with self._editing("allocate", f"{end} cells", history.allocating(end)):
            self.allocate(end * CELL)

    def _truncate(self):
        end = self._random.choice([0, self._random.randrange(CELLS)])
        with self._editing("truncate", f"to {end} cells", history.truncating(end)):
            self.truncate(end * CELL)

    def _deallocate(self):
        cells = self._cells()
        with self._editing("deallocate", cells, history.zeroing(cells)):
            self.deallocate(cells.start * CELL, len(cells) * CELL)

    def _date(self):
        with self._editing("date", "", {}):
            self.date()

    def _rewrite(self):
        """As `rsync --inplace --times` does."""
        self._write(range(1))
        self._date()
        self._look()

    def _look(self):
        look = Look(self.name, "look", self.through, now())
        self.look(look)
        look.end = now()
        self._file.looks.append(look)
        self.counts["look"] += 1
        return look

    def _append_under_a_lock(self):
        # Where locks are mandatory, only one beyond the data lets others go on.
        cells = self._random.choice([self._cells(), range(4 * CELLS, 4 * CELLS + 1)])
        self.lock(cells.start * CELL, len(cells) * CELL)
        self._hold = Hold(self.name, f"lock {cells}", self.through, now(), cells=cells)
        try:
            look = self._look()
            if (end := math.ceil((look.size or len(look.content)) / CELL)) < CELLS:
                self._write(range(end, end + 1))
        finally:
            if hold := self._hold:
                hold.end, self._hold = now(), None
                if self.unlock(cells.start * CELL, len(cells) * CELL):
                    self._file.holds.append(hold)
                    self.counts["lock"] += 1

    @contextmanager
    def _editing(self, kind, detail, effects):
        edit = Edit(self.name, f"{kind} {detail}", self.through, now(), **effects)
        self._file.edits.append(edit)
        try:
            yield
            edit.is_acknowledged = True
            self.counts[kind] += 1
        finally:
            edit.end = now()


class NfsContender(_Contender):
    """A contender that works through a gateway."""

    def __init__(self, name, through, random, port, user):
        super().__init__(name, through, random)
        self.session = RecoveringSession(port, self.counts)
        self.nfs = Client(self.session, site.user(user))
        self._handles = {}
        self._opened = self._locked = None
        self._opened_at = self._locked_at = -math.inf
        self._recover()

    def move_to(self, port):
        """Its address has gone to the gateway on that port."""
        self.session.port = port
        with suppress(OSError):
            self.session.connection.shutdown(socket.SHUT_RDWR)

    def renew(self):
        self._surely(lambda: self.session.call(self.nfs.user))

    def glance(self, file):
        """A look without an OPEN, which is not noted."""
        self._file, look = file, Look(self.name, "look at rest", self.through, now())
        self.look(look)
        look.end = now()
        return look

    def write(self, offset, content):
        def send():
            written = self.nfs.write(self._handle, self._stateid, content, offset, stable)
            assert written.count == len(content)
            return (
                written.committed == data.FILE_SYNC
                or self.nfs.commit(self._handle) == written.verifier
            )

        stable = self._random.choice([data.FILE_SYNC, data.UNSTABLE])
        while not self._surely(send):
            self.counts["written again"] += 1

    def allocate(self, size):
        self._call(lambda: Step(Op.ALLOCATE, data.RangeArgs(self._stateid, 0, size)))

    def deallocate(self, offset, length):
        self._call(lambda: Step(Op.DEALLOCATE, data.RangeArgs(self._stateid, offset, length)))

    def truncate(self, size):
        self._surely(lambda: self.nfs.set(self._handle, {Attr.SIZE: size}, self._stateid))

    def date(self):
        """Always the same, so that the server's times cannot tell one version from another."""
        old = {Attr.TIME_MODIFY_SET: basics.Time(LONG_AGO, 0)}
        self._surely(lambda: self.nfs.set(self._handle, old))

    def look(self, look):
        def ask():
            look.opened_at, look.locked_at = self._opened_at, self._locked_at
            return self.session.call(
                self.nfs.user,
                Step(Op.PUTFH, files.Handle(self._handle)),
                Step(Op.GETATTR, _MASK),
                Step(Op.READ, data.ReadArgs(self._stateid, 0, _MORE_THAN_ALL)),
            )

        _, attributes, read = self._surely(ask)
        look.change, look.size, ctime = map(self.nfs.decode(attributes).get, _ATTRIBUTES)
        look.content, look.ctime = bytes(read.data), ctime.seconds * 10**9 + ctime.nanoseconds

    def lock(self, offset, length):
        if not self._opened:
            raise Refused
        sent_at = now()
        stateid = self._surely(lambda: self.nfs.lock(self._handle, self._opened, offset, length))
        self._locked, self._locked_at = (stateid, offset, length), sent_at

    def unlock(self, offset, length):
        """Whether it had the lock to the end."""
        locked, self._locked, self._locked_at = self._locked, None, -math.inf
        try:
            return bool(locked and self.nfs.unlock(self._handle, *locked))
        except SessionLost:
            self._recover()
            return False

    @contextmanager
    def _visiting(self):
        if self._random.random() < 0.8:
            sent_at = now()
            self._opened = self._surely(lambda: self.nfs.open(self._handle, opens.SHARE_BOTH))
            self._opened_at = sent_at
        yield
        opened, self._opened, self._opened_at = self._opened, None, -math.inf
        try:
            if opened:
                self.nfs.close(self._handle, opened)
        except SessionLost:
            self._recover()

    @property
    def _handle(self):
        """Looked up once, so it must outlast every restart."""
        if (path := self._file.name) not in self._handles:
            self._handles[path] = self.nfs.handle(path)
        return self._handles[path]

    @property
    def _stateid(self):
        return self._opened or basics.ANONYMOUS_STATEID

    def _call(self, step):
        self._surely(lambda: self.nfs.call(self._handle, step()))

    def _surely(self, action):
        while True:
            try:
                return action()
            except SessionLost:
                self._recover()
            except NfsError as error:
                if error.status not in (Status.LOCKED, Status.DENIED):
                    raise
                self.counts["refused by a lock"] += 1
                raise Refused from None

    def _recover(self):
        while True:
            with suppress(SessionLost):
                self.session.begin()
                if self._opened:
                    self._reclaim()
                return self.session.finish_reclaim()

    def _reclaim(self):
        owner = basics.StateOwner(0, b"%d" % self.nfs.user.uid)
        arguments = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, None, opens.ClaimPrevious(0))
        self._opened = self.nfs.call(self._handle, Step(Op.OPEN, arguments)).stateid
        self.counts["opens reclaimed"] += 1
        if self._locked:
            _, *extent = self._locked
            try:
                stateid = self.nfs.lock(self._handle, self._opened, *extent, reclaim=True)
                self._locked = stateid, *extent
                self.counts["locks reclaimed"] += 1
            except NfsError as error:
                if error.status is not Status.RECLAIM_CONFLICT:  # The SMB user may have it by now.
                    raise
                self._locked = None
                self.counts["locks lost"] += 1


class SmbContender(_Contender):
    """A contender that works on the SMB server itself."""

    def __init__(self, name, random, admin):
        super().__init__(name, None, random)
        self._admin, self._opened = admin, None

    def write(self, offset, content):
        with self._unless_locked():
            self._admin.connection.writeFile(*self._opened, content, offset)

    def _allocate(self):
        """SMB has nothing that grows a file and never shrinks it."""

    _deallocate = _allocate

    def truncate(self, size):
        self._set(20, struct.pack("<Q", size))

    def date(self):
        """Never the same: a gateway that is down can learn of a rewrite only from the times."""
        filetime = (LONG_AGO + next(_serials) + 11_644_473_600) * 10**7
        self._set(4, struct.pack("<16xQ16x", filetime))

    def look(self, look):
        with self._unless_locked():
            look.content = self._admin.connection.readFile(*self._opened, 0, _MORE_THAN_ALL)

    def lock(self, offset, length):
        if not self._admin.try_lock(self._opened, offset, length):
            raise Refused

    def unlock(self, offset, length):
        assert self._admin.try_lock(self._opened, offset, length, flags=4)
        return True

    @contextmanager
    def _visiting(self):
        with self._admin.opened(self._file.name, rights.READ | rights.WRITE) as self._opened:
            yield

    def _set(self, info_class, value):
        self._admin.connection.getSMBServer().setInfo(*self._opened, value, 1, info_class)

    @contextmanager
    def _unless_locked(self):
        try:
            yield
        except SessionError as error:
            if error.getErrorCode() != STATUS_FILE_LOCK_CONFLICT:
                raise
            self.counts["refused by a lock"] += 1
            raise Refused from None
