"""Faults to inflict while a workload runs. Each ends when all clients work again."""

import itertools
import math
import socket
import time
from collections import Counter
from contextlib import closing

from gateway.acl import rights
from gateway.nfs.wire import basics, opens
from gateway.nfs.wire.numbers import Status
from gateway.smb.transport.connection import SILENCE_SECONDS
from tests.lab import site
from tests.lab.cutting_relay import AFTER, BEFORE, SmbRelay
from tests.lab.nfs import Client, Session, outcome, status_of
from tests.lab.recovering_session import RecoveringSession

_numbers = itertools.count()


class Faults:
    """A method for each fault."""

    def __init__(self, lab, work, random):
        self._lab, self._work, self._random = lab, work, random

    def smbd_killed(self):
        with self._lab.smbd_down():
            for writer in self._work.main:
                writer.lose_unflushed()
            self._work.advance(writers=self._work.spare)
        self._work.advance()

    def smbd_restarted(self):
        with self._lab.smbd_down(gently=True):
            self._work.advance(writers=self._work.spare)
        self._work.advance()

    def smbd_frozen_briefly(self):
        self._freeze(2)

    def smbd_frozen_for_long(self):
        self._freeze(SILENCE_SECONDS * 1.25 + 1)  # The silence is measured four times in its span.

    def smb_connection_cut(self, kind=None, when=None):
        kind = kind or self._random.choice(SmbRelay.KINDS)
        cut = self._lab.smb_relay.cut(kind, when or self._random.choice([BEFORE, AFTER]))
        if kind == "LOCK":  # Writers keep their locks until they rest.
            with self._work.at_rest():
                pass
        self._work.until(cut.ended.is_set, f"a request to {kind}")
        self._work.advance(2)

    def nfs_connections_cut(self, times=30):
        for _ in range(times):
            cut = self._lab.nfs_relay.cut(None, self._random.choice([BEFORE, AFTER, AFTER]))
            self._work.until(cut.made.is_set, "a request")
        self._work.advance()

    def policy_service_down(self):
        with self._lab.policy_down():
            self._work.until_more("told to wait")
            self._work.run_for(1)
        self._work.advance()

    def state_disk_full(self):
        with self._lab.disk_full():
            self._work.until_more("told to wait")
            self._work.run_for(2)
        self._work.advance()

    def database_damaged(self):
        """Again and again until it is noticed, since SQLite may not need the pages that it hit."""

        def is_repaired():
            if self._lab.repairs() > before:
                return True
            self._lab.damage_database(self._random)
            self._work.advance(3)
            return self._lab.repairs() > before

        before = self._lab.repairs()
        for writer in self._work.writers:
            writer.handles_last_from = math.inf
        self._work.until(is_repaired, "a repair")
        self._work.advance(30)
        for writer in self._work.writers:
            writer.handles_last_from = time.monotonic()

    def gateway_killed(self):
        self._lab.gateway.restart()
        self._work.advance()

    def client_vanishes(self):
        """Its lock holds for a lease, and then goes without any NFS client asking for it."""
        with self._lab.admin() as admin:
            name = self._new_file(admin)
            with self._session() as session:
                alice = Client(session, site.user("alice"))
                stateid = alice.open(f"/main/{name}", opens.SHARE_BOTH)
                last_heard = time.monotonic()
                alice.lock(f"/main/{name}", stateid, 0, 1)
            with admin.opened(f"/abe/{name}", rights.READ | rights.WRITE) as opened:
                self._work.until(lambda: admin.try_lock(opened, 0, 1), "the lock to go")
            assert time.monotonic() - last_heard > self._lab.lease_seconds
            with closing(Session(socket.create_connection(("127.0.0.1", self._port)))) as back:
                back.session_id, back.sequence = session.session_id, session.sequence
                assert outcome(back.call, alice.user) is Status.BADSESSION
            admin.remove(f"/abe/{name}")
        self._work.advance()

    def notifications_lost(self):
        """A tightened ACL stops opens and changes at once, and listings within the cache's age."""
        with self._lab.admin() as admin, self._session() as session:
            bob, folder = Client(session, site.user("bob")), f"told{next(_numbers)}"
            admin.make_directory(f"/abe/{folder}", admin.acl("everyone"))
            attempts = {
                "open": bob.open,
                "write": lambda path: bob.write(path, basics.ANONYMOUS_STATEID, b"bob"),
                "remove": bob.remove,
                "list": None,
            }
            for name in attempts:
                admin.write(f"/abe/{folder}/{name}", b"text", admin.acl("bob:m"))
            self._work.until(
                lambda: bob.listing(f"/main/{folder}") == sorted(attempts), "a listing"
            )
            with self._lab.smb_relay.without_notifications() as kept:
                for name, attempt in attempts.items():
                    admin.secure(f"/abe/{folder}/{name}", admin.acl("alice"))
                    if attempt:
                        assert status_of(attempt, f"/main/{folder}/{name}") is Status.ACCESS, name
                bound = time.monotonic() + self._lab.max_age_seconds
                self._work.until(lambda: session.call(bob.user) or time.monotonic() > bound, "time")
                assert bob.listing(f"/main/{folder}") == []
                assert kept
                self._work.advance()
            for name in attempts:
                admin.remove(f"/abe/{folder}/{name}")
            admin.remove(f"/abe/{folder}")

    def notifications_overflow(self):
        disk, relay = self._work.main[0].disk.parent, self._lab.smb_relay
        with self._lab.admin() as admin:
            before = relay.overflows
            with relay.without_notifications():
                flood(admin, f"/abe/{disk.name}")
            self._work.until(lambda: relay.overflows > before, "an overflow")
        self._work.advance()

    @property
    def _port(self):
        return self._lab.gateway.port

    def _freeze(self, seconds):
        with self._lab.smbd_frozen():
            self._work.run_for(seconds)
            self._work.advance(writers=self._work.spare)
        self._work.advance()

    def _session(self):
        session = RecoveringSession(self._port, Counter())
        session.begin()
        session.finish_reclaim()
        return closing(session)

    def _new_file(self, admin):
        name = f"held{next(_numbers)}"
        admin.write(f"/abe/{name}", b"", admin.acl("alice:m"))
        return name


def flood(admin, folder):
    """More changes than one notification has room for, to a file that nobody may see."""
    names = [f"{folder}/{letter * 250}" for letter in "xy"]
    admin.write(f"{folder}/x", b"", admin.acl("gateway:f"))
    admin.rename(f"{folder}/x", names[0])
    for _ in range(40):
        admin.rename(*names)
        admin.rename(*reversed(names))
    admin.remove(names[0])
