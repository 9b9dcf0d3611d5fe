"""The Kerberos library. It is an optional extra, so only a gateway with a keytab imports this."""

import asyncio
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from gssapi import raw

from gateway.auth.pac import account_in
from gateway.common.errors import SetupError
from gateway.common.users import KerberosUser
from gateway.rpc.gss import wire
from gateway.rpc.gss.window import SequenceWindow
from gateway.rpc.message import AuthError, AuthStat
from gateway.rpc.xdr import XdrError

T = TypeVar("T")

_MECHANISM = raw.OID(elements=wire.KERBEROS_OID)
_HANDSHAKE_SECONDS = 60
# Below this size, a trip to another thread costs more than it saves the event loop.
_LARGE = 32768
# Accepting reads the keytab. Apart, so that no flood of tokens holds up those who are signed in.
_accepting = ThreadPoolExecutor(1, thread_name_prefix="accept")
_ciphering = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="cipher")


class GssAcceptError(Exception):
    """A failure of GSS_Accept_sec_context, with the status codes for the client."""

    def __init__(self, cause: str, major: int = wire.FAILURE, minor: int = 0) -> None:
        super().__init__(cause)
        self.major = major
        self.minor = minor


class AcceptorCredentials:
    """The gateway's nfs keys, as GSS-API credentials.

    The library reads the keytab for each token, so a replaced one works at once.
    """

    def __init__(self, keytab: Path, principals: set[str]) -> None:
        realms = {realm_of(name) for name in principals if name.startswith("nfs/")}
        if not realms:
            raise SetupError(
                f"the keytab {keytab} has no key for the nfs service",
                "export one for nfs/ and the name that clients mount",
            )
        self.realm = realms.pop() if len(realms) == 1 else ""
        # No replay cache: a replayed token gets a context with a new handle, which every call's
        # checksum covers. So it is of no use without the session key.
        store: dict[bytes | str, bytes | str] = {
            b"keytab": b"FILE:" + os.fsencode(keytab),
            b"rcache": b"none:",
        }
        try:
            any_host = raw.import_name(b"nfs", raw.NameType.hostbased_service)
            found = raw.acquire_cred_from(store, any_host, mechs=[_MECHANISM], usage="accept")
        except raw.GSSError as error:
            raise SetupError(
                f"cannot use the keytab {keytab}: {_cause(error)}", "check it and /etc/krb5.conf"
            ) from None
        self.credentials = found.creds


class GssContext:
    """One GSS-API security context: a user's session key and sequence window."""

    def __init__(self) -> None:
        # None until it is established.
        self.user: KerberosUser | None = None
        self.window = SequenceWindow()
        self._expires_at = time.time() + _HANDSHAKE_SECONDS
        self._inner = raw.SecurityContext()
        self._mutex = asyncio.Lock()  # The library lets only one thread at a time use a context.

    @property
    def principal(self) -> str:
        return self.user.principal if self.user else ""

    @property
    def has_expired(self) -> bool:
        """Whether the ticket has ended. MIT Kerberos itself goes on signing after that."""
        return time.time() >= self._expires_at

    async def accept(self, credentials: AcceptorCredentials, token: bytes) -> bytes:
        """Take the client's token, and return the one to send back."""
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(_accepting, self._accept, credentials, token)

    async def is_signed(self, message: memoryview, checksum: bytes) -> bool:
        try:
            await self._run(len(message), raw.verify_mic, bytes(message), checksum)
        except raw.GSSError:
            return False
        return True

    async def sign(self, message: bytes) -> bytes:
        try:
            return await self._run(len(message), raw.get_mic, message)
        except raw.GSSError:
            raise AuthError(AuthStat.GSS_CONTEXT) from None

    async def decrypt(self, token: memoryview) -> bytes:
        try:
            found = await self._run(len(token), raw.unwrap, bytes(token))
        except raw.GSSError:
            raise XdrError("it cannot be decrypted") from None
        if not found.encrypted:
            raise XdrError("it was not encrypted")
        return found.message

    async def encrypt(self, message: bytes) -> bytes:
        try:
            found = await self._run(len(message), raw.wrap, message, True)
        except raw.GSSError:
            raise AuthError(AuthStat.GSS_CONTEXT) from None
        if not found.encrypted:
            raise AuthError(AuthStat.GSS_CONTEXT)
        return found.message

    async def _run(self, size: int, work: Callable[..., T], *arguments: object) -> T:
        async with self._mutex:
            if size < _LARGE:
                return work(self._inner, *arguments)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(_ciphering, work, self._inner, *arguments)

    def _accept(self, credentials: AcceptorCredentials, token: bytes) -> bytes:
        try:
            found = raw.accept_sec_context(token, credentials.credentials, self._inner)
            if not found.more_steps:
                principal = raw.display_name(found.initiator_name).name.decode()
                is_own = "" != realm_of(principal) == credentials.realm
                self.user = KerberosUser(principal, is_own, *_account_of(found.initiator_name))
                self._expires_at = time.time() + (found.lifetime or 0)
        except raw.GSSError as error:
            raise GssAcceptError(_cause(error), error.maj_code, error.min_code) from None
        except UnicodeError:
            raise GssAcceptError("its principal is not UTF-8") from None
        except ValueError as error:
            raise GssAcceptError(str(error)) from None
        return found.token or b""


def _account_of(name: raw.Name) -> tuple[str, str]:
    try:
        found = raw.get_name_attribute(name, b"urn:mspac:logon-info")
    except raw.GSSError:
        return "", ""
    return account_in(found.values[0]) if found.authenticated else ("", "")


def realm_of(principal: str) -> str:
    """Return a principal's realm. The name and the realm may each hold an escaped @."""
    match = re.fullmatch(r"(?:[^\\@]|\\.)*@(.*)", principal, re.DOTALL)
    return match[1] if match else ""


def _cause(error: raw.GSSError) -> str:
    has_detail = error.maj_code == wire.FAILURE and error.min_code
    code = error.min_code if has_detail else error.maj_code
    return ", ".join(error.get_all_statuses(code, not has_detail))
