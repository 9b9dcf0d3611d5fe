"""Finding a domain's controllers, and staying connected to one of them. Blocking."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import dns.exception
import dns.resolver

from gateway.acl.sid import Sid, pack_sid
from gateway.config.credentials import Credentials
from gateway.ldap.connection import Connection, DirectoryError, RefusedError

log = logging.getLogger(__name__)

T = TypeVar("T")

_DNS_SECONDS = 3
_RETRY_SECONDS = 0.5
_RETRY_REFUSED_SECONDS = 60


class Controllers:
    """Sends queries to one of a domain's controllers, and moves to another when that fails."""

    def __init__(
        self, dns_name: str, sid: Sid, hosts: Sequence[str], credentials: Credentials
    ) -> None:
        """Without `hosts`, DNS names them."""
        self.base = ",".join(f"DC={label}" for label in dns_name.split("."))
        self._dns_name = dns_name
        self._sid = sid
        self._are_given = bool(hosts)
        self._hosts = list(hosts)
        self._credentials = credentials
        self._connection: Connection | None = None
        self._failure = ""
        self._retry_at = 0.0

    def ask(self, question: Callable[[Connection], T]) -> T:
        """Run a query.

        Raises DirectoryError for every failure, so that none is mistaken for an answer.
        """
        if self._connection:
            try:
                return question(self._connection)
            except DirectoryError:
                self.close()  # Controllers hang up on idle connections, and on expired tickets.
        if time.monotonic() < self._retry_at:
            raise DirectoryError(self._failure)
        try:
            answer = self._ask_each(question)
        except DirectoryError as error:
            self._note_failure(error)
            raise DirectoryError(self._failure) from error
        if self._failure:
            log.info("a controller of %s answers again", self._dns_name)
            self._failure = ""
        return answer

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _ask_each(self, question: Callable[[Connection], T]) -> T:
        failures = []
        for host in self._candidates():
            try:
                self._connection = Connection(host, self._credentials)
                domain = self._connection.read(self.base, ["objectSid"])
                if domain["objectSid"] != [pack_sid(self._sid)]:
                    raise DirectoryError("it serves another domain than the SMB server's")
                return question(self._connection)
            except DirectoryError as error:
                self.close()
                if isinstance(error, RefusedError):
                    raise RefusedError(f"{host}: {error}") from error
                failures.append(f"{host}: {error}")
                self._hosts.sort(key=host.__eq__)  # The next attempt begins with another.
        raise DirectoryError("; ".join(failures))

    def _candidates(self) -> list[str]:
        """Return the controllers to try.

        They are often the name servers too, so the last answer of DNS serves while it is down.
        """
        if not self._are_given:
            name = f"_ldap._tcp.dc._msdcs.{self._dns_name}."
            try:
                records = dns.resolver.Resolver().resolve(name, "SRV", lifetime=_DNS_SECONDS)
                hosts = [
                    str(r.target).rstrip(".") for r in sorted(records, key=lambda r: r.priority)
                ]
                if set(hosts) != set(self._hosts):
                    self._hosts = hosts
            except dns.exception.DNSException:
                if not self._hosts:
                    raise DirectoryError(
                        f"DNS gives no {name} record; use the domain's name servers, or set "
                        "`controllers` under [identity]"
                    ) from None
        return list(self._hosts)

    def _note_failure(self, error: DirectoryError) -> None:
        failure = f"no controller of {self._dns_name} answers: {error}"
        if failure != self._failure:
            log.warning("%s", failure)
        is_refused = isinstance(error, RefusedError)
        self._failure = failure
        self._retry_at = time.monotonic() + (
            _RETRY_REFUSED_SECONDS if is_refused else _RETRY_SECONDS
        )
