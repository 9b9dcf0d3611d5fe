"""An NFS client that works in a folder of its own, and knows what must be in it."""

import hashlib
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.harness.nfs_session import Step
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab.nfs import Client, outcome
from tests.lab.recovering_session import RecoveringSession, SessionLost

NAMES, SUBFOLDER, LOCKED = ("a", "b", "c", "d"), "sub", "locked"
# Beyond the data, so that nothing but the loss of the lock can stop a write under it.
LOCK_RANGE = (2**30, 1)
_MAX_OFFSET, _MAX_WRITE = 96 * 1024, 32 * 1024


@dataclass
class File:
    handle: bytes
    made_at: float = field(default_factory=time.monotonic)
    content: bytearray = field(default_factory=bytearray)
    stateid: basics.StateId | None = None
    # Unstable writes that no COMMIT has been sent for: start, end and verifier.
    pending: list = field(default_factory=list)


@dataclass
class Lock:
    stateid: basics.StateId
    was_taken: bool = False


class Writer:
    """One client that changes its files at random, and checks them against its own copy."""

    def __init__(self, port, user, path, disk, random):
        self.path, self.disk, self._random = path, disk, random
        self.counts = Counter()
        self.session = RecoveringSession(port, self.counts)
        self.nfs = Client(self.session, user)
        self.files, self.lock = {}, None
        # Damage to the database may cost the handles of older files, while they are not open.
        self.handles_last_from = 0
        self._has_subfolder = False
        self._unflushed = threading.Lock()

    def start(self):
        self._recover()
        self._create(LOCKED)

    def step(self):
        name = self._random.choice(NAMES)
        actions = {
            self._write_unstably: 5, self._write_stably: 2, self._commit: 2, self._read: 3,
            self._truncate: 1, self._close: 1, self._rename: 1, self._remove: 1,
            self._use_lock: 3, self._toggle_subfolder: 1, self._list: 1,
        }  # fmt: skip
        (action,) = self._random.choices(list(actions), list(actions.values()))
        (action if name in self.files else self._create)(name)

    def rest(self):
        """Let go of everything, and compare the model with NFS and with the server's disk."""
        self.lock = None
        for name in self.files:
            self._read(name)
            self._close(name)
        self._list()
        self.check_disk()

    def check_disk(self):
        found = sorted(entry.name + "/" * entry.is_dir() for entry in self.disk.iterdir())
        assert found == self._names(), f"{self.disk} holds {found}, not {self._names()}"
        for name, file in self.files.items():
            self._compare(name, (self.disk / name).read_bytes(), file, "on disk")
            self.counts["files checked"] += 1

    def renew(self):
        self._surely(self.session.call, self.nfs.user)

    def lose_unflushed(self):
        """What a power cut may do to a server that is down."""
        with self._unflushed:
            for name, file in list(self.files.items()):
                for start, end, _ in file.pending:
                    with (self.disk / name).open("r+b") as stored:
                        stored.seek(start)
                        stored.write(bytes(end - start))

    def _create(self, name):
        path, mode = f"{self.path}/{name}", self.nfs.encode({Attr.MODE: 0o644})
        exclusive = opens.Exclusive41(self._random.randbytes(8), mode)
        how = self._random.choice([opens.Guarded(mode), opens.Unchecked(mode), exclusive])
        stateid = self._once(Status.EXIST, self.nfs.create, path, 0, how)
        handle = self._surely(self.nfs.handle, path)
        self.files[name] = File(handle, stateid=None if self.session.was_lost else stateid)

    def _write_unstably(self, name):
        file = self.files[name]
        start, end = self._scribble(file)
        verifier = self._send(file, start, end, data.UNSTABLE).verifier
        with self._unflushed:
            file.pending.append((start, end, verifier))

    def _write_stably(self, name):
        file = self.files[name]
        assert self._send(file, *self._scribble(file), data.FILE_SYNC).committed == data.FILE_SYNC

    def _commit(self, name):
        """18.3.3: what was written under another verifier must be written again."""
        file = self.files[name]
        with self._unflushed:
            pending, file.pending = file.pending, []
        verifier = self._surely(self.nfs.commit, file.handle) if pending else None
        for start, end, written_under in pending:
            if written_under != verifier:
                self._send(file, start, end, data.FILE_SYNC)
                self.counts["written again"] += 1

    def _read(self, name):
        self._commit(name)
        file = self.files[name]
        found = self._with_open(file, lambda stateid: self.nfs.read(file.handle, stateid))
        self._compare(name, found, file, "over NFS")

    def _truncate(self, name):
        self._commit(name)
        file, size = self.files[name], self._random.randrange(_MAX_OFFSET)
        self._with_open(file, lambda stateid: self.nfs.set(file.handle, {Attr.SIZE: size}, stateid))
        file.content = file.content[:size].ljust(size, b"\0")

    def _close(self, name):
        self._commit(name)
        file = self.files[name]
        self._surely(lambda: file.stateid and self.nfs.close(file.handle, file.stateid))
        file.stateid = None

    def _rename(self, name):
        new = self._random.choice([other for other in NAMES if other != name])
        self._commit(name)
        if new in self.files:
            self._close(new)
        self._once(Status.NOENT, self.nfs.rename, f"{self.path}/{name}", f"{self.path}/{new}")
        self.files[new] = self.files.pop(name)

    def _remove(self, name):
        self._close(name)
        self._once(Status.NOENT, self.nfs.remove, f"{self.path}/{name}")
        del self.files[name]

    def _toggle_subfolder(self, _):
        if self._has_subfolder:
            self._once(Status.NOENT, self.nfs.remove, f"{self.path}/{SUBFOLDER}")
        else:
            self._once(Status.EXIST, self.nfs.make, f"{self.path}/{SUBFOLDER}")
        self._has_subfolder = not self._has_subfolder

    def _list(self, _=None):
        found = self._surely(self.nfs.listing, self.path)
        assert found == self._names(), f"{self.path} lists {found}, not {self._names()}"

    def _use_lock(self, _):
        file = self.files[LOCKED]
        if self.lock is None:
            got = self._with_open(
                file, lambda s: outcome(self.nfs.lock, file.handle, s, *LOCK_RANGE)
            )
            self.lock = None if got is Status.DENIED else Lock(got)
            assert not isinstance(got, Status) or got is Status.DENIED, got
        else:
            self._write_under_lock(file)

    def _write_under_lock(self, file):
        lock, text = self.lock, self._random.randbytes(8)
        was_taken = lock.was_taken
        try:
            self.nfs.write(file.handle, lock.stateid, text)
            assert not was_taken, f"{self.path}: wrote under a lock that an SMB user had taken"
            file.content = bytearray(text)
            return
        except SessionLost:
            self._recover()
        except NfsError as error:
            if error.status is not Status.ADMIN_REVOKED:
                raise
            self.lock = None
            self.counts["locks reported lost"] += 1
            self._surely(
                outcome, self.session.call, self.nfs.user, Step(Op.FREE_STATEID, lock.stateid)
            )
        # An earlier try may have been written, while the lock still held.
        found = self._with_open(file, lambda stateid: self.nfs.read(file.handle, stateid))
        if found == text and not was_taken:
            file.content = bytearray(text)

    def _scribble(self, file):
        start = self._random.randrange(min(len(file.content) + 1, _MAX_OFFSET))
        text = self._random.randbytes(self._random.randint(1, _MAX_WRITE))
        file.content[start : start + len(text)] = text
        return start, start + len(text)

    def _send(self, file, start, end, stable):
        text = bytes(file.content[start:end])
        result = self._with_open(
            file, lambda s: self.nfs.write(file.handle, s, text, start, stable)
        )
        assert result.count == len(text)
        return result

    def _with_open(self, file, action):
        def attempt():
            file.stateid = file.stateid or self._open(file)
            return action(file.stateid)

        return self._surely(attempt)

    def _open(self, file):
        try:
            return self.nfs.open(file.handle, opens.SHARE_BOTH)
        except NfsError as error:
            if error.status is not Status.STALE or file.made_at > self.handles_last_from:
                error.add_note(f"of a file made {time.monotonic() - file.made_at:.1f} s before")
                raise
        (name,) = (name for name, known in self.files.items() if known is file)
        file.handle = self.nfs.handle(f"{self.path}/{name}")
        self.counts["handles lost to damage"] += 1
        return self.nfs.open(file.handle, opens.SHARE_BOTH)

    def _once(self, if_repeated, action, *arguments):
        """Only when the session went with its reply cache may a change seem to have failed."""
        self.session.was_lost = False
        try:
            return self._surely(action, *arguments)
        except NfsError as error:
            if error.status is not if_repeated:
                raise
            self.counts["changes made but reported as failed"] += not self.session.was_lost
            return None

    def _surely(self, action, *arguments):
        while True:
            try:
                return action(*arguments)
            except SessionLost:
                self._recover()

    def _recover(self):
        """8.4.2.1: take back what can be had. The rest is opened or locked anew when needed."""
        had_lock, self.lock = self.lock, None
        held = [file for file in self.files.values() if file.stateid]
        while True:
            with suppress(SessionLost):
                self.session.begin()
                for file in held:
                    file.stateid = _unless_too_late(self._reclaim, file.handle)
                if had_lock and (file := self.files[LOCKED]).stateid:
                    arguments = file.handle, file.stateid, *LOCK_RANGE
                    got = _unless_too_late(lambda a=arguments: self.nfs.lock(*a, reclaim=True))
                    self.lock = got and Lock(got)
                    self.counts["locks reclaimed"] += bool(got)
                return self.session.finish_reclaim()

    def _reclaim(self, handle):
        owner = basics.StateOwner(0, b"%d" % self.nfs.user.uid)
        arguments = opens.OpenArgs(0, opens.SHARE_BOTH, 0, owner, None, opens.ClaimPrevious(0))
        return self.nfs.call(handle, Step(Op.OPEN, arguments)).stateid

    def _names(self):
        return sorted([*self.files, *[f"{SUBFOLDER}/"] * self._has_subfolder])

    def _compare(self, name, found, file, where):
        sums = [hashlib.sha256(content).hexdigest()[:16] for content in (found, file.content)]
        assert sums[0] == sums[1], (
            f"{self.path}/{name} is wrong {where}: {len(found)} bytes with checksum {sums[0]}, "
            f"not {len(file.content)} with {sums[1]}"
        )


def _unless_too_late(reclaim, *arguments):
    try:
        return reclaim(*arguments)
    except NfsError as error:
        if error.status not in (Status.NO_GRACE, Status.RECLAIM_CONFLICT):
            raise
        return None
