"""Many clients at work on two exports, each checking what it gets."""

import itertools
import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from random import Random

from gateway.harness.nfs_session import User
from tests.lab import site
from tests.lab.admin import INHERITABLE
from tests.lab.intruders import Outsider, Rival
from tests.lab.recovering_session import PATIENCE_SECONDS
from tests.lab.writer import Writer

_numbers = itertools.count()
_RENEW_SECONDS = 0.3


class _Runner(threading.Thread):
    def __init__(self, actor, pause):
        super().__init__(daemon=True)
        self.actor, self._pause = actor, pause
        self.steps, self.failure = 0, None
        self.should_rest = self.is_resting = self.should_end = False

    def run(self):
        try:
            self.actor.start()
            while not self.should_end:
                if self.should_rest:
                    self._rest()
                else:
                    self.actor.step()
                    self.steps += 1
                    time.sleep(self._pause)
        except Exception as failure:
            self.failure = failure

    def _rest(self):
        self.actor.rest()
        self.is_resting, renewed = True, time.monotonic()
        while self.should_rest and not self.should_end:
            time.sleep(0.02)
            if time.monotonic() - renewed > _RENEW_SECONDS:
                self.actor.renew()
                renewed = time.monotonic()
        self.is_resting = False


class Workload:
    """The writers and intruders, each on a thread.

    Every fourth writer is on the fault site's spare export. Any client's failure is raised here.
    """

    def __init__(self, lab, clients, seed=0, pause=0.01):
        random, top, port = Random(seed), f"work{next(_numbers)}", lab.nfs_relay.port
        self.main, self.spare = [], []
        crowd = {name: User(uid, [uid]) for name, uid in lab.crowd.items()}
        users = itertools.cycle((crowd or {"alice": site.user("alice")}).items())
        for export, writers, count in (
            ("main", self.main, clients - clients // 4),
            ("spare", self.spare, clients // 4),
        ):
            with lab.admin(export) as admin:
                admin.make_directory(f"/abe/{top}", admin.acl("everyone"))
                for path in (f"{top}/{number}" for number in range(count)):
                    name, user = next(users)
                    admin.make_directory(f"/abe/{path}", admin.acl(f"{name}:m", flags=INHERITABLE))
                    where = f"/{export}/{path}", admin.on_disk(f"/abe/{path}")
                    writers.append(Writer(port, user, *where, Random(random.random())))
                if export == "main":
                    rival = Rival(admin, writers, Random(random.random()))
        self.writers = self.main + self.spare
        self.outsider = Outsider(port, self.writers, Random(random.random()))
        self._runners = {writer: _Runner(writer, pause) for writer in self.writers}
        self._runners |= {actor: _Runner(actor, 0.02) for actor in (self.outsider, rival)}

    def __enter__(self):
        for runner in self._runners.values():
            runner.start()
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                with self.at_rest():
                    self._end()
        finally:
            self._end()

    @property
    def counts(self):
        total = Counter(operations=sum(self._runners[writer].steps for writer in self.writers))
        for actor in self._runners:
            total.update(dict(actor.counts))
        return total

    def advance(self, steps=10, writers=None):
        """Wait until each of the writers has taken so many more steps."""
        runners = [self._runners[writer] for writer in writers or self.writers]
        before = {runner: runner.steps for runner in runners}

        def have_taken(count):
            return all(runner.steps >= at + count for runner, at in before.items())

        for count in range(1, steps + 1):  # The patience is for one step, however many clients.
            self.until(partial(have_taken, count), "progress")

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= end, "time to pass")

    def until_more(self, what):
        before = self.counts[what]
        self.until(lambda: self.counts[what] > before, f"more of {what!r}")

    def until(self, condition, what):
        deadline = time.monotonic() + PATIENCE_SECONDS + 5
        while True:
            for runner in self._runners.values():
                if runner.failure:
                    raise runner.failure
            if condition():
                return
            assert time.monotonic() < deadline, f"waited in vain for {what}"
            time.sleep(0.02)

    @contextmanager
    def at_rest(self):
        """No client has anything open, and every file has been compared with the server's disk."""
        runners = self._runners.values()
        self.until(lambda: not any(runner.is_resting for runner in runners), "work to resume")
        for runner in runners:
            runner.should_rest = True
        try:
            self.until(lambda: all(runner.is_resting for runner in runners), "rest")
            yield
        finally:
            for runner in runners:
                runner.should_rest = False

    def _end(self):
        for runner in self._runners.values():
            runner.should_end = True
        deadline = time.monotonic() + 5
        for runner in self._runners.values():
            runner.join(max(0, deadline - time.monotonic()))
        for actor in (*self.writers, self.outsider):
            actor.session.close()
