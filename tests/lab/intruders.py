"""Those who try, all along, what the writers' ACLs and locks must keep them from."""

import time
from collections import Counter
from contextlib import suppress

from impacket.nmb import NetBIOSError, NetBIOSTimeout
from impacket.smb3 import SessionError as Smb3Error
from impacket.smbconnection import SessionError

from gateway.acl import rights
from gateway.harness.nfs_session import Step
from gateway.nfs.wire import basics, data, opens
from gateway.nfs.wire.numbers import Attr, Op, Status
from tests.lab import site
from tests.lab.admin import Admin
from tests.lab.nfs import Client, outcome, status_of
from tests.lab.recovering_session import RecoveringSession, SessionLost
from tests.lab.writer import LOCK_RANGE, LOCKED

_SMB_FAILURES = (OSError, NetBIOSError, NetBIOSTimeout, SessionError, Smb3Error)


class Outsider:
    """bob, who may list the folder that holds the writers' own, and nothing more."""

    def __init__(self, port, writers, random):
        self.counts = Counter()
        self._writers, self._random = writers, random
        self.session = RecoveringSession(port, self.counts, waits=False)
        self._nfs = Client(self.session, site.user("bob"))

    def start(self):
        with suppress(SessionLost):
            self.session.begin()
            outcome(self.session.finish_reclaim)

    def step(self):
        writer = self._random.choice(self._writers)
        try:
            for name, file in list(writer.files.items())[-2:]:
                self._probe(writer.path, f"{writer.path}/{name}", file)
        except SessionLost:
            self.start()

    def _probe(self, folder, path, file):
        nfs, where = self._nfs, self._random.choice([path, file.handle])
        stateid = self._random.choice(
            [basics.ANONYMOUS_STATEID, file.stateid or basics.BYPASS_STATEID]
        )
        attempts = {
            "list": (nfs.page, folder, 0, 4096),
            "stat": (nfs.get, where, Attr.SIZE),
            "open": (nfs.open, where, self._random.choice([opens.SHARE_READ, opens.SHARE_WRITE])),
            "read": (nfs.call, where, Step(Op.READ, data.ReadArgs(stateid, 0, 64))),
            "write": (nfs.write, where, stateid, b"bob"),
            "truncate": (nfs.set, where, {Attr.SIZE: 0}, stateid),
            "remove": (nfs.remove, path),
            "create": (nfs.create, f"{folder}/bob"),
        }
        what = self._random.choice(list(attempts))
        status = status_of(*attempts[what])
        assert status not in (Status.OK, Status.SERVERFAULT), f"bob's {what} of {path}: {status!r}"
        self.counts["refusals"] += status is Status.ACCESS
        shown = outcome(nfs.listing, folder.rpartition("/")[0])
        assert shown in ([], Status.DELAY), f"bob is shown {shown}"

    def rest(self):
        pass

    renew = step


class Rival:
    """An SMB user who tries each writer's lock, and marks those that did not hold."""

    def __init__(self, admin, writers, random):
        self.counts = Counter()
        self._samba, self._sids, self._writers, self._random = (
            admin.samba,
            admin.sids,
            writers,
            random,
        )
        self._smb = None

    def start(self):
        pass

    def step(self):
        writer = self._random.choice(self._writers)
        if not (lock := writer.lock):
            return
        try:
            self._smb = self._smb or Admin(self._samba, self._sids)
            path = f"/{writer.disk.relative_to(self._samba.root)}/{LOCKED}"
            with self._smb.opened(path, rights.READ | rights.WRITE) as opened:
                is_taken = self._smb.try_lock(opened, *LOCK_RANGE)
                lock.was_taken |= is_taken
                self.counts["locks taken over SMB" if is_taken else "locks that held"] += 1
        except _SMB_FAILURES:
            self.rest()
            time.sleep(0.1)

    def rest(self):
        smb, self._smb = self._smb, None
        if smb:
            with suppress(*_SMB_FAILURES):
                smb.close()

    renew = start
