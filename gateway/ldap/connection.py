"""One sealed LDAP connection to a domain controller (MS-ADTS 5.1.1.1.2). Blocking."""

import contextlib
import socket
from collections.abc import Iterator, Sequence
from typing import Any

import ldap3
import spnego
from ldap3.core.exceptions import LDAPException
from ldap3.operation.bind import bind_operation
from spnego.exceptions import SpnegoError

from gateway.auth.initiator import SignInError, new_context
from gateway.config.credentials import Credentials

# An entry's values by attribute. One that is missing, or may not be read, has none.
Entry = dict[str, list[bytes]]

_CONNECT_SECONDS = 3
_REPLY_SECONDS = 5
_MAX_BUFFER = 2**24
_MAX_ROUNDS = 4
_PAGE = 500
_PAGED_RESULTS = "1.2.840.113556.1.4.319"
_SUCCESS, _BIND_IN_PROGRESS, _INVALID_CREDENTIALS = 0, 14, 49


class DirectoryError(Exception):
    """No answer could be had from the domain."""


class RefusedError(DirectoryError):
    """The service account may not sign in, and trying again could lock it."""


class _Sealed:
    """A socket under SASL's security layer (RFC 4422 3.7), which ldap3 has only for DIGEST-MD5."""

    def __init__(self, plain: socket.socket, context: spnego.ContextProxy) -> None:
        self._plain = plain
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def sendall(self, message: bytes) -> None:
        sealed = self._context.wrap(message).data
        self._plain.sendall(len(sealed).to_bytes(4) + sealed)

    def recv(self, size: int) -> bytes:
        """Return one whole buffer, whatever `size` is. ldap3 takes any amount."""
        length = int.from_bytes(self._exactly(4))
        if length > _MAX_BUFFER:
            raise DirectoryError("a reply is not sealed")
        return self._context.unwrap(self._exactly(length)).data

    def _exactly(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (more := self._plain.recv(size - len(data))):
                raise DirectoryError("the connection was closed")
            data += more
        return bytes(data)


class Connection:
    """An ldap3 connection that is signed in with SPNEGO, and encrypted."""

    def __init__(self, host: str, credentials: Credentials) -> None:
        with _translated():
            server = ldap3.Server(host, get_info=ldap3.NONE, connect_timeout=_CONNECT_SECONDS)
            # A referral would take the service account to a server that nobody has named.
            self._ldap = ldap3.Connection(
                server, auto_referrals=False, auto_escape=False, check_names=False, read_only=True,
                receive_timeout=_REPLY_SECONDS,
            )  # fmt: skip
            try:
                self._ldap.open()
                self._bind(new_context(credentials, "ldap", host), credentials.account)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        if self._ldap.socket:
            self._ldap.socket.close()

    def read(self, name: str, attributes: Sequence[str]) -> Entry:
        with _translated():
            self._ldap.search(name, "(objectClass=*)", ldap3.BASE, attributes=attributes)
            for entry in self._entries(attributes):
                return entry
        raise DirectoryError(f"the service account may not read {name}")

    def search(self, base: str, condition: str, attributes: Sequence[str]) -> list[Entry]:
        found = list[Entry]()
        cookie = None
        with _translated():
            while cookie != b"":
                self._ldap.search(
                    base, condition, attributes=attributes, paged_size=_PAGE, paged_cookie=cookie
                )
                found += self._entries(attributes)
                paging = self._ldap.result.get("controls", {}).get(_PAGED_RESULTS)
                cookie = paging["value"]["cookie"] if paging else b""
        return found

    def _entries(self, attributes: Sequence[str]) -> list[Entry]:
        if self._ldap.result["result"] != _SUCCESS:
            raise DirectoryError(f"a search failed: {_words(self._ldap.result)}")
        return [
            {name: list(item["raw_attributes"].get(name) or ()) for name in attributes}
            for item in self._ldap.response
            if item["type"] == "searchResEntry"
        ]

    def _bind(self, context: spnego.ContextProxy, account: str) -> None:
        ldap = self._ldap
        token = context.step()
        for _ in range(_MAX_ROUNDS):
            request = bind_operation(3, ldap3.SASL, None, None, "GSS-SPNEGO", token)
            (result,) = ldap.post_send_single_response(ldap.send("bindRequest", request))
            if result["result"] not in (_SUCCESS, _BIND_IN_PROGRESS):
                kind = RefusedError if result["result"] == _INVALID_CREDENTIALS else DirectoryError
                raise kind(f"{account} cannot sign in: {_words(result)}")
            if result["saslCreds"] and not context.complete:
                token = context.step(result["saslCreds"])
            if result["result"] == _SUCCESS:
                break
        if not context.complete:
            raise DirectoryError("the controller did not prove who it is")
        ldap.socket = _Sealed(ldap.socket, context)


def equals(attribute: str, value: object) -> str:
    """Return an equality filter.

    Every byte is escaped, or ldap3 would take `<=` for an operator.
    """
    escaped = "".join(f"\\{byte:02x}" for byte in str(value).encode())
    return f"({attribute}={escaped})"


def _words(result: dict[str, Any]) -> str:
    return f"{result['description']} ({result['message'].rstrip(chr(0))})"


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except SignInError as error:
        raise (RefusedError if error.is_refusal else DirectoryError)(str(error)) from error
    except (LDAPException, SpnegoError, OSError) as error:
        raise DirectoryError(str(error)) from error
