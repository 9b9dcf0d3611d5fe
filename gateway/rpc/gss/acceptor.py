"""Making, using and destroying contexts (RFC 2203 5.2 to 5.4). They belong to no connection."""

import logging
import secrets

from gateway.common.text import RateLimitedLog, escape_controls
from gateway.config.clients import Flavor
from gateway.rpc import limits, xdr
from gateway.rpc.call import Call, CallSecurity, NoReply
from gateway.rpc.gss import window, wire
from gateway.rpc.gss.kerberos import AcceptorCredentials, GssAcceptError, GssContext
from gateway.rpc.gss.table import ContextTable
from gateway.rpc.gss.window import SequenceCheck
from gateway.rpc.gss.wire import GssProc
from gateway.rpc.message import RPCSEC_GSS, AuthError, AuthStat, CallHeader, OpaqueAuth
from gateway.rpc.xdr import Chunks, Reader, XdrError

_warnings = RateLimitedLog(logging.getLogger(__name__))

_FLAVORS = {service: flavor for flavor, service in wire.SERVICES.items()}


class Acceptor:
    """The server side of RPCSEC_GSS: it creates contexts and verifies calls against them."""

    def __init__(self, credentials: AcceptorCredentials) -> None:
        self.realm = credentials.realm
        self._keys = credentials
        self._contexts: ContextTable[GssContext] = ContextTable(limits.MAX_CONTEXTS)
        # Anybody can replay a token. Only a signed call shows that the client has the key.
        self._unproven: ContextTable[GssContext] = ContextTable(limits.MAX_UNPROVEN_CONTEXTS)

    async def authenticate(self, header: CallHeader, signed: memoryview, host: str) -> CallSecurity:
        """See `Authenticator.authenticate`."""
        credential = Reader(header.credential.body).read(wire.Credential)
        if credential.gss_proc != GssProc.DATA and header.procedure:
            raise AuthError(AuthStat.BAD_CREDENTIAL)
        if credential.gss_proc in (GssProc.INIT, GssProc.CONTINUE_INIT):
            if credential.version != wire.VERSION:
                raise AuthError(AuthStat.REJECTED_CREDENTIAL)
            return self._handshake(credential, host)
        if (
            credential.version != wire.VERSION
            or credential.gss_proc not in (GssProc.DATA, GssProc.DESTROY)
            or credential.service not in _FLAVORS
        ):
            raise AuthError(AuthStat.BAD_CREDENTIAL)
        context = await self._verified(credential, signed, header.verifier, host)
        if credential.gss_proc == GssProc.DESTROY:
            self._contexts.remove(credential.handle)
        checksum = await context.sign(xdr.word(credential.sequence))
        return _GssCallSecurity(context, credential, OpaqueAuth(RPCSEC_GSS, checksum), host)

    async def _verified(
        self, credential: wire.Credential, signed: memoryview, verifier: OpaqueAuth, host: str
    ) -> GssContext:
        handle = credential.handle
        context = self._contexts.get(handle) or self._unproven.get(handle)
        if not (context and context.user):
            raise AuthError(AuthStat.GSS_CREDENTIAL)
        if verifier.flavor != RPCSEC_GSS or not await context.is_signed(signed, verifier.body):
            _log_refusal(host, context, "its header does not match its checksum")
            raise AuthError(AuthStat.GSS_CREDENTIAL)
        if context.has_expired or credential.sequence >= wire.MAX_SEQUENCE:
            raise AuthError(AuthStat.GSS_CONTEXT)
        if not (self._contexts.get(handle) or self._unproven.get(handle)):
            raise AuthError(AuthStat.GSS_CREDENTIAL)  # Destroyed while this call waited its turn.
        sequence_check = context.window.check(credential.sequence)
        if sequence_check is not SequenceCheck.NEW:
            _log_refusal(host, context, "it is a replay, or came far out of order")
            # An old one may be genuine, and its sender retries only on a new connection
            # (RFC 8881 2.9.2). A repeated one has had its answer.
            raise NoReply(hang_up=sequence_check is SequenceCheck.TOO_OLD)
        self._unproven.remove(handle)
        self._contexts.use(handle, context)
        return context

    def _handshake(self, credential: wire.Credential, host: str) -> CallSecurity:
        """Handle RPCSEC_GSS_INIT and RPCSEC_GSS_CONTINUE_INIT (RFC 2203 5.2)."""

        async def take_token(call: Call) -> Chunks:
            token = call.arguments.read(wire.InitArgs).token
            try:
                handle, context = self._unfinished(credential)
                token = await context.accept(self._keys, token)
            except GssAcceptError as error:
                _warnings.warn(
                    f"refused a Kerberos ticket from {host}: {escape_controls(str(error))}"
                )
                return [xdr.encode(wire.InitResult(b"", error.major, error.minor, 0, b""))]
            if context.user:
                security.verifier = OpaqueAuth(
                    RPCSEC_GSS, await context.sign(xdr.word(window.SIZE))
                )
            self._unproven.use(handle, context)
            major = wire.COMPLETE if context.user else wire.CONTINUE_NEEDED
            return [xdr.encode(wire.InitResult(handle, major, 0, window.SIZE, token))]

        security = CallSecurity(None, Flavor.SYS, control=take_token)
        return security

    def _unfinished(self, credential: wire.Credential) -> tuple[bytes, GssContext]:
        if credential.gss_proc == GssProc.INIT:
            return secrets.token_bytes(16), GssContext()
        context = self._unproven.get(credential.handle)
        if context is None or context.user or context.has_expired:
            raise GssAcceptError("it continues no exchange", wire.NO_CONTEXT)
        self._unproven.remove(credential.handle)
        return credential.handle, context


class _GssCallSecurity(CallSecurity):
    """The wrapping of a call's body under krb5, krb5i or krb5p (RFC 2203 5.3.2)."""

    def __init__(
        self, context: GssContext, credential: wire.Credential, verifier: OpaqueAuth, host: str
    ) -> None:
        super().__init__(context.user, _FLAVORS[credential.service], verifier)
        self._context = context
        self._credential = credential
        self._host = host

    async def unwrap(self, body: Reader) -> Reader:
        # Clients differ on whether to wrap the empty arguments of DESTROY.
        if self.flavor is Flavor.KRB5 or self._credential.gss_proc == GssProc.DESTROY:
            return body
        try:
            arguments = Reader(await self._unwrapped(body))
            if arguments.word() != self._credential.sequence:
                raise XdrError("it belongs to another call")
        except XdrError as error:
            _log_refusal(self._host, self._context, f"its body is not genuine: {error}")
            raise
        return arguments

    async def wrap(self, results: Chunks) -> Chunks:
        if self.flavor is Flavor.KRB5:
            return results
        message = b"".join([xdr.word(self._credential.sequence), *results])
        if self.flavor is Flavor.KRB5I:
            parts = [message, await self._context.sign(message)]
        else:
            parts = [await self._context.encrypt(message)]
        sealed: Chunks = []
        for part in parts:
            xdr.write(part, sealed)
        return sealed

    async def _unwrapped(self, body: Reader) -> bytes | memoryview:
        data = body.opaque()
        if self.flavor is Flavor.KRB5P:
            return await self._context.decrypt(data)
        if not await self._context.is_signed(data, bytes(body.opaque())):
            raise XdrError("it does not match its checksum")
        return data


def _log_refusal(host: str, context: GssContext, cause: str) -> None:
    _warnings.warn(f"refused a call from {host} as {escape_controls(context.principal)}: {cause}")
