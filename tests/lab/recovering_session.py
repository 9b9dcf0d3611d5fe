"""An NFS session that gets over faults in the ways that RFC 8881 gives a client."""

import os
import socket
import time

from gateway.harness.nfs_session import Step
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import sessions
from gateway.nfs.wire.numbers import Op, Status
from tests.lab.nfs import Session

# It only ends a failing run.
PATIENCE_SECONDS = 90
_PAUSE_SECONDS = 0.1
_TRY_AGAIN = (Status.DELAY, Status.GRACE, Status.RETRY_UNCACHED_REP)


class SessionLost(Exception):
    """The call may or may not have run, and the server has forgotten the client's state."""


class RecoveringSession(Session):
    """A session that connects again, retries and waits out NFS4ERR_DELAY."""

    def __init__(self, port, counts, waits=True):
        """Unless it `waits`, DELAY and GRACE are answers like any other."""
        super().__init__(socket.create_connection(("127.0.0.1", port)))
        self.port, self._counts, self._waits = port, counts, waits
        self._owner = os.urandom(12).hex().encode()
        self._was_sequenced = self.was_lost = False

    def begin(self):
        """2.10.13.1: as the same client, so that it may reclaim."""
        for _ in self._attempts("a new session"):
            try:
                return self.establish(self._owner)
            except NfsError as error:
                if error.status not in (Status.DELAY, Status.STALE_CLIENTID):
                    raise
        return None

    def call(self, user, *steps):
        for _ in self._attempts(Op(steps[-1].op).name if steps else "SEQUENCE"):
            self._was_sequenced = False
            try:
                slot = sessions.SequenceArgs(self.session_id, self.sequence + 1, 0, 0, False)
                return self.compound(user, Step(Op.SEQUENCE, slot), *steps)[1:]
            except NfsError as error:
                if error.status is Status.BADSESSION:
                    self.was_lost = True
                    raise SessionLost from None
                if error.status not in _TRY_AGAIN or (self._was_sequenced and not self._waits):
                    raise
                self._counts["told to wait"] += 1
            finally:
                # 2.10.6.1.2: a slot does not move when SEQUENCE itself fails.
                self.sequence += self._was_sequenced
        return None

    def exchange(self, user, arguments):
        """2.10.6.2: with no reply, the same request goes again over a new connection."""
        for attempt in self._attempts("a connection"):
            try:
                if attempt:
                    self._reconnect()
                return super().exchange(user, arguments)
            except OSError:
                self._counts["sent again"] += not attempt
        return None

    def _result(self, op, reader):
        self._was_sequenced |= op == Op.SEQUENCE
        return super()._result(op, reader)

    def _reconnect(self):
        connection = socket.create_connection(("127.0.0.1", self.port), PATIENCE_SECONDS)
        self.close()
        self.connection, self._input = connection, connection.makefile("rb")

    def _attempts(self, what):
        deadline, attempt = time.monotonic() + PATIENCE_SECONDS, 0
        while time.monotonic() < deadline:
            yield attempt
            attempt += 1
            time.sleep(_PAUSE_SECONDS * min(attempt, 5))
        raise AssertionError(f"service did not return: still waiting for {what}")
