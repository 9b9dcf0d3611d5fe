"""The tickets of accounts that have a keytab, shared by all their connections and threads."""

import logging
import threading
import time
from contextlib import suppress

from gateway.auth.errors import SignInError, no_kdc
from gateway.auth.keytab import principal_of
from gateway.auth.ticket import Ticket
from gateway.common.errors import SetupError
from gateway.common.text import RateLimitedLog
from gateway.config.credentials import Credentials

_warnings = RateLimitedLog(logging.getLogger(__name__))

# The library itself waits half a minute for a KDC that is silent.
KDC_SECONDS = 10.0
_KDC_SECONDS_WITH_A_TICKET = 1.0
_RETRY_SECONDS = 0.5
# A domain forgets failed sign-ins only after a pause, by default of half an hour. The one early
# try is for a new key that had not reached every controller.
_RETRY_REFUSED_SECONDS = (60, 3600)

# A service, its host, and whether the ticket-granting ticket is to be forwardable.
_Name = tuple[str, str, bool]


class _Account:
    """One account's tickets, by service."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._tickets: dict[_Name, Ticket] = {}
        self._failures: dict[_Name, tuple[SignInError, float]] = {}
        self._fetchers: dict[_Name, threading.Thread] = {}
        self._starting = threading.Lock()
        # One at a time, so that a wrong key is tried once for all services.
        self._asking = threading.Lock()
        self._refusal: SignInError | None = None
        self._refused_keytab = (0, 0)
        self._refused_until = 0.0

    def ticket(self, name: _Name) -> Ticket:
        held = self._tickets.get(name)
        if held and held.seconds_until_due > 0:
            return held
        fetcher = self._fetcher(name)
        fetcher.join(_KDC_SECONDS_WITH_A_TICKET if held and held.is_usable else KDC_SECONDS)
        if (held := self._tickets.get(name)) and held.is_usable:
            return held
        if fetcher.is_alive() or not (failure := self._failures.get(name)):
            raise no_kdc(self._principal().rpartition("@")[2])
        error, _ = failure
        raise type(error)(error.cause, error.remedy, error.is_refusal)

    def _fetcher(self, name: _Name) -> threading.Thread:
        """Return the thread that asks the KDC.

        It is apart, since the library cannot be interrupted.
        """
        with self._starting:
            last = self._fetchers.get(name)
            _, retry_at = self._failures.get(name, (None, 0.0))
            if last is None or not (last.is_alive() or time.monotonic() < retry_at):
                last = threading.Thread(target=self._fetch, args=(name,), name="kdc", daemon=True)
                self._fetchers[name] = last
                last.start()
            return last

    def _fetch(self, name: _Name) -> None:
        with self._asking:
            try:
                self._tickets[name] = self._ask_unless_refused(name)
                self._failures.pop(name, None)
            except SignInError as error:
                self._failures[name] = error, time.monotonic() + _RETRY_SECONDS
                if (held := self._tickets.get(name)) and held.is_usable:
                    _warnings.warn(f"cannot renew the ticket for {'/'.join(name[:2])}: {error}")

    def _ask_unless_refused(self, name: _Name) -> Ticket:
        principal, version = self._principal(), self._keytab_version()
        from gateway.auth.kdc import fetch_ticket

        if version != self._refused_keytab:
            self._refusal = None
        if self._refusal and time.monotonic() < self._refused_until:
            raise self._refusal.with_traceback(None)
        assert self._credentials.keytab
        try:
            ticket = fetch_ticket(self._credentials.keytab, principal, *name)
        except SignInError as error:
            if error.is_refusal:
                pause = _RETRY_REFUSED_SECONDS[self._refusal is not None]
                self._refusal, self._refused_keytab = error, version
                self._refused_until = time.monotonic() + pause
            raise
        self._refusal = None
        return ticket

    def _principal(self) -> str:
        try:
            return principal_of(self._credentials)
        except SetupError as error:
            raise SignInError(error.cause, error.remedy) from None

    def _keytab_version(self) -> tuple[int, int]:
        assert self._credentials.keytab
        with suppress(OSError):
            status = self._credentials.keytab.stat()
            return status.st_ino, status.st_ctime_ns
        return 0, 0


_accounts: dict[Credentials, _Account] = {}


def ticket_for(
    credentials: Credentials, service: str, host: str, forwardable: bool = False
) -> Ticket:
    """Return a ticket: a new one once the last is due, or else the last. It may block."""
    return _accounts.setdefault(credentials, _Account(credentials)).ticket(
        (service, host, forwardable)
    )
