"""The current and saved filehandles, and moving them by name."""

from dataclasses import replace

from gateway.common.errors import Fault, FileError
from gateway.nfs.context import Context, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.operations import state_protection, wrongsec
from gateway.nfs.wire import files as wire
from gateway.nfs.wire.basics import Void
from gateway.nfs.wire.numbers import Status
from gateway.rpc.gss.wire import KERBEROS_OID, SERVICES
from gateway.view.interface.node import Node


async def put_root(context: Context, args: Void) -> None:
    context.move_to(context.server.namespace.root(context.caller))


async def put(context: Context, args: wire.Handle) -> None:
    caller = context.caller
    if context.is_machine_of(context.client):
        opened = state_protection.opened_node(context, args.handle)
        if opened and wrongsec.is_cleanup(context):
            return context.move_to(opened)
        # Linux asks SECINFO as the machine, in whatever view a user has met WRONGSEC.
        caller = replace(caller, may_enter_views=bool(opened) or wrongsec.is_secinfo(context))
    node = await context.server.namespace.resolve(caller, args.handle)
    return context.move_to(_put(context, node))


async def get(context: Context, args: Void) -> wire.Handle:
    return wire.Handle(context.node.handle)


async def save(context: Context, args: Void) -> None:
    context.saved, context.saved_stateid = context.node, context.current_stateid


async def restore(context: Context, args: Void) -> None:
    if context.saved is None:
        raise NfsError(Status.NOFILEHANDLE)
    context.current, context.current_stateid = _put(context, context.saved), context.saved_stateid


async def lookup(context: Context, args: wire.Name) -> None:
    context.move_to(_entered(await existing(context.node, decode_name(args.name))))


async def lookup_parent(context: Context, args: Void) -> None:
    context.move_to(_entered(await context.node.parent()))


async def secinfo(context: Context, args: wire.Name) -> wire.SecinfoResult:
    return _flavors(context, await existing(context.node, decode_name(args.name)))


async def secinfo_no_name(context: Context, args: wire.SecinfoNoNameArgs) -> wire.SecinfoResult:
    node = context.node
    if args.style == wire.SECINFO_PARENT:
        node = await node.parent()
    elif args.style != wire.SECINFO_CURRENT:
        raise NfsError(Status.INVAL)
    return _flavors(context, node)


async def existing(directory: Node, name: str) -> Node:
    """A name that no file can have is simply not there."""
    try:
        return await directory.lookup(name)
    except FileError as error:
        if error.fault is not Fault.BAD_NAME:
            raise
        raise NfsError(Status.NOENT) from error


def _put(context: Context, node: Node) -> Node:
    if node.is_wrong_flavor and wrongsec.needs_flavor(context):
        node.require_flavor()
    return node


def _entered(node: Node) -> Node:
    node.require_flavor()
    return node


def _flavors(context: Context, node: Node) -> wire.SecinfoResult:
    context.move_to(None)  # RFC 8881 2.6.3.1.1.8: both operations consume the filehandle.
    return wire.SecinfoResult(
        [
            wire.GssFlavor(KERBEROS_OID, 0, SERVICES[flavor])
            if flavor.is_kerberos
            else wire.SysFlavor()
            for flavor in node.flavors
        ]
    )
