"""Decoding an RPC call, authenticating it, running its procedure and encoding the reply."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gateway.common.users import UnixUser
from gateway.config.clients import Flavor
from gateway.rpc import message, xdr
from gateway.rpc.budgets import CallPermit
from gateway.rpc.call import Authenticator, Call, CallSecurity, NoReply, Procedure
from gateway.rpc.message import AcceptStat, AuthError, AuthStat, AuthSys, CallHeader, CallStart
from gateway.rpc.xdr import Chunks, Reader, XdrError

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Program:
    """One version of a program, as one connection is served it."""

    number: int
    version: int
    procedures: Mapping[int, Procedure]
    # The client's address, for the log.
    host: str
    kerberos: Authenticator | None
    # Whether any export admits this address. A reload may change it.
    is_for_client: Callable[[], bool]


async def dispatch(program: Program, record: memoryview, permit: CallPermit) -> Chunks:
    """Return the reply to one record. Raises NoReply if it must get none."""
    reader = Reader(record)
    try:
        start = reader.read(CallStart)
    except XdrError:
        raise NoReply from None
    if start.direction != message.CALL:
        raise NoReply
    if start.rpc_version != message.RPC_VERSION:
        return [message.wrong_rpc_version(start.xid)]
    try:
        header = reader.read(CallHeader)
        security = await _authenticate(program, header, reader)
        outcome, results = await _run(program, header, security, reader, permit)
    except XdrError:
        return [message.denied(start.xid, AuthStat.BAD_CREDENTIAL)]
    except AuthError as error:
        return [message.denied(start.xid, error.auth_stat)]
    return [message.accepted(start.xid, security.verifier, outcome), *results]


async def _authenticate(program: Program, header: CallHeader, reader: Reader) -> CallSecurity:
    flavor = header.credential.flavor
    if flavor == message.AUTH_SYS:
        claim = Reader(header.credential.body).read(AuthSys)
        return CallSecurity(UnixUser(claim.uid, (claim.gid, *sorted(set(claim.gids)))), Flavor.SYS)
    if flavor == message.AUTH_NONE:
        return CallSecurity(None, Flavor.SYS)
    if flavor == message.RPCSEC_GSS and program.kerberos:
        signed = reader.data[: reader.offset - len(xdr.encode(header.verifier))]
        return await program.kerberos.authenticate(header, signed, program.host)
    raise AuthError(AuthStat.BAD_CREDENTIAL)


async def _run(
    program: Program, header: CallHeader, security: CallSecurity, body: Reader, permit: CallPermit
) -> tuple[AcceptStat, Chunks]:
    if header.program != program.number:
        return AcceptStat.PROG_UNAVAIL, []
    if header.version != program.version:
        return AcceptStat.PROG_MISMATCH, [xdr.word(program.version)] * 2
    procedure = security.control or program.procedures.get(header.procedure)
    if procedure is None:
        return AcceptStat.PROC_UNAVAIL, []
    try:
        arguments = await security.unwrap(body)
        call = Call(security.user, security.flavor, arguments, len(body.data), permit)
        return AcceptStat.SUCCESS, await security.wrap(await procedure(call))
    except XdrError:
        return AcceptStat.GARBAGE_ARGS, []
    except AuthError:
        raise
    except Exception:
        log.exception("procedure %d failed", header.procedure)
        return AcceptStat.SYSTEM_ERR, []
