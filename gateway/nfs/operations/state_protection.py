"""Protecting a client's state with its machine credential (RFC 8881 2.10.8.3 and 18.35.3)."""

import logging

from gateway.common.text import RateLimitedLog
from gateway.config.clients import Flavor
from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.state.client import Client
from gateway.nfs.state.state_table import OpenState
from gateway.nfs.wire import sessions as wire
from gateway.nfs.wire.basics import bitmap_of, bits_in, bits_of
from gateway.nfs.wire.numbers import Op, Status
from gateway.view.interface.node import Node

_warnings = RateLimitedLog(logging.getLogger(__name__))

# Linux takes neither fewer nor more than these.
_ENFORCED = (
    bits_of((Op.BIND_CONN_TO_SESSION, Op.CREATE_SESSION, Op.DESTROY_CLIENTID, Op.DESTROY_SESSION))
    | 1 << Op.EXCHANGE_ID
)
_NAMED_IF_ASKED = bits_of((Op.BACKCHANNEL_CTL, Op.DELEGPURGE))
# Linux uses none of them without DELEGRETURN. Given WRITE, it would send krb5p data under krb5i.
_ALLOWED = bits_of(
    (Op.CLOSE, Op.DELEGRETURN, Op.FREE_STATEID, Op.LOCKU, Op.OPEN_DOWNGRADE, Op.TEST_STATEID)
)


def negotiate(context: CompoundContext, asked: wire.Protection) -> wire.MachineCredential | None:
    """Return the SP4_MACH_CRED protection that EXCHANGE_ID grants. None for SP4_NONE."""
    if isinstance(asked, wire.SecretStateVerifier):
        raise NfsError(Status.ENCR_ALG_UNSUPP)
    if isinstance(asked, wire.NoProtection):
        return None
    if not context.flavor.has_integrity:
        raise NfsError(Status.INVAL)
    return wire.MachineCredential(
        bitmap_of(_ENFORCED | bits_in(asked.must_enforce) & _NAMED_IF_ASKED),
        bitmap_of(bits_in(asked.must_allow) & _ALLOWED),
    )


def require_machine(context: CompoundContext, client: Client) -> None:
    """Raise NFS4ERR_WRONG_CRED if the client's state is protected and this is not its machine."""
    if client.protection and not context.is_machine_of(client):
        raise NfsError(Status.WRONG_CRED)


def require_may_replace(context: CompoundContext, claimant: Client) -> None:
    """Keep an AUTH_SYS caller from ending the state that a client holds under Kerberos.

    Anybody can claim under AUTH_SYS that a machine has restarted. So such state goes only once its
    lease has run out as well.
    """
    state_manager = context.state_manager
    previous = state_manager.clients.of_owner(*claimant.name)
    if (
        previous
        and context.flavor is Flavor.SYS
        and not state_manager.clients.has_expired(previous)
    ):
        states = state_manager.states.of_client(previous)
        if any(isinstance(s, OpenState) and Flavor.SYS not in s.node.flavors for s in states):
            if previous.renewed_at <= claimant.renewed_at:
                raise NfsError(Status.DELAY)
            # It has called since, so its lease will not run out.
            _warnings.warn(
                f"refused {context.peer.address}: it uses the name of the NFS client at "
                f"{previous.address}, which is still running"
            )
            raise NfsError(Status.CLID_INUSE)


def opened_node(context: CompoundContext, filehandle: bytes) -> Node | None:
    """Return the file as its opener saw it, if the client holds it open by this filehandle."""
    file = context.server.namespace.file_key_of(filehandle)
    for state in context.state_manager.states.of_file(file, OpenState):
        if state.client is context.client and state.owner.filehandle == filehandle:
            return state.node
    return None
