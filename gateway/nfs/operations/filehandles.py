"""The operations that set, save and look up filehandles."""

from dataclasses import replace

from gateway.common.errors import Fault, FileError
from gateway.nfs.context import CompoundContext, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.operations import state_protection, wrongsec
from gateway.nfs.wire import files as wire
from gateway.nfs.wire.basics import Void
from gateway.nfs.wire.numbers import Status
from gateway.rpc.gss.wire import KERBEROS_OID, SERVICES
from gateway.view.interface.node import Node


async def op_putrootfh(context: CompoundContext, args: Void) -> None:
    """PUTROOTFH (RFC 8881 18.21), and PUTPUBFH (18.20), which is the same here."""
    context.set_current(context.server.namespace.root(context.caller))


async def op_putfh(context: CompoundContext, args: wire.Handle) -> None:
    """PUTFH (RFC 8881 18.19)."""
    caller = context.caller
    if context.is_machine_of(context.client):
        opened = state_protection.opened_node(context, args.handle)
        if opened and wrongsec.is_cleanup(context):
            return context.set_current(opened)
        # Linux asks SECINFO as the machine, in whatever view a user has met WRONGSEC.
        caller = replace(caller, may_enter_views=bool(opened) or wrongsec.is_secinfo(context))
    node = await context.server.namespace.resolve(caller, args.handle)
    return context.set_current(_checked_for_put(context, node))


async def op_getfh(context: CompoundContext, args: Void) -> wire.Handle:
    """GETFH (RFC 8881 18.8)."""
    return wire.Handle(context.node.filehandle)


async def op_savefh(context: CompoundContext, args: Void) -> None:
    """SAVEFH (RFC 8881 18.28)."""
    context.saved, context.saved_stateid = context.node, context.current_stateid


async def op_restorefh(context: CompoundContext, args: Void) -> None:
    """RESTOREFH (RFC 8881 18.27)."""
    if context.saved is None:
        raise NfsError(Status.NOFILEHANDLE)
    context.current = _checked_for_put(context, context.saved)
    context.current_stateid = context.saved_stateid


async def op_lookup(context: CompoundContext, args: wire.Name) -> None:
    """LOOKUP (RFC 8881 18.13)."""
    context.set_current(
        _checked_for_lookup(await lookup_existing(context.node, decode_name(args.name)))
    )


async def op_lookupp(context: CompoundContext, args: Void) -> None:
    """LOOKUPP (RFC 8881 18.14)."""
    context.set_current(_checked_for_lookup(await context.node.parent()))


async def op_secinfo(context: CompoundContext, args: wire.Name) -> wire.SecinfoResult:
    """SECINFO (RFC 8881 18.29)."""
    return _secinfo_result(context, await lookup_existing(context.node, decode_name(args.name)))


async def op_secinfo_no_name(
    context: CompoundContext, args: wire.SecinfoNoNameArgs
) -> wire.SecinfoResult:
    """SECINFO_NO_NAME (RFC 8881 18.45)."""
    node = context.node
    if args.style == wire.SECINFO_PARENT:
        node = await node.parent()
    elif args.style != wire.SECINFO_CURRENT:
        raise NfsError(Status.INVAL)
    return _secinfo_result(context, node)


async def lookup_existing(directory: Node, name: str) -> Node:
    """Look a name up. One that no file can have gets NFS4ERR_NOENT."""
    try:
        return await directory.lookup(name)
    except FileError as error:
        if error.fault is not Fault.BAD_NAME:
            raise
        raise NfsError(Status.NOENT) from error


def _checked_for_put(context: CompoundContext, node: Node) -> Node:
    if node.is_wrong_flavor and wrongsec.needs_flavor(context):
        node.require_flavor()
    return node


def _checked_for_lookup(node: Node) -> Node:
    node.require_flavor()
    return node


def _secinfo_result(context: CompoundContext, node: Node) -> wire.SecinfoResult:
    context.set_current(None)  # RFC 8881 2.6.3.1.1.8: both operations consume the filehandle.
    return wire.SecinfoResult(
        [
            wire.GssFlavor(KERBEROS_OID, 0, SERVICES[flavor])
            if flavor.is_kerberos
            else wire.SysFlavor()
            for flavor in node.flavors
        ]
    )
