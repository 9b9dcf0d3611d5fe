"""From a call's bytes to its reply's."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from gateway.rpc import message
from gateway.rpc.message import AuthSys, CallHeader, CallStart, Outcome
from gateway.rpc.xdr import Chunks, Reader, XdrError

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Call:
    # None under AUTH_NONE.
    credential: AuthSys | None
    arguments: Reader


Procedure = Callable[[Call], Awaitable[Chunks]]


@dataclass(frozen=True, slots=True)
class Program:
    """One version of a program, as one connection is served it."""

    number: int
    version: int
    procedures: Mapping[int, Procedure]


async def dispatch(program: Program, record: memoryview) -> Chunks | None:
    """None for a record that is no call, and so cannot be answered."""
    reader = Reader(record)
    try:
        start = reader.read(CallStart)
    except XdrError:
        return None
    xid = start.xid
    if start.direction != message.CALL:
        return None
    if start.rpc_version != message.RPC_VERSION:
        return [message.wrong_rpc_version(xid)]
    try:
        header = reader.read(CallHeader)
        credential = _credential(header)
    except XdrError:
        return [message.bad_credential(xid)]
    if header.program != program.number:
        return [message.accepted(xid, Outcome.PROG_UNAVAIL)]
    if header.version != program.version:
        return [message.accepted(xid, Outcome.PROG_MISMATCH, program.version, program.version)]
    if header.procedure not in program.procedures:
        return [message.accepted(xid, Outcome.PROC_UNAVAIL)]
    try:
        results = await program.procedures[header.procedure](Call(credential, reader))
    except XdrError:
        return [message.accepted(xid, Outcome.GARBAGE_ARGS)]
    except Exception:
        log.exception("procedure %d failed", header.procedure)
        return [message.accepted(xid, Outcome.SYSTEM_ERR)]
    return [message.accepted(xid, Outcome.SUCCESS), *results]


def _credential(header: CallHeader) -> AuthSys | None:
    if header.credential.flavor == message.AUTH_NONE:
        return None
    if header.credential.flavor != message.AUTH_SYS:
        raise XdrError("the flavor is not supported")
    return Reader(header.credential.body).read(AuthSys)
