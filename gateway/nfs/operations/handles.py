"""The current and saved filehandles, and moving them by name."""

from gateway.nfs.context import Context, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import files as wire
from gateway.nfs.wire.basics import Void
from gateway.nfs.wire.numbers import Status
from gateway.rpc.message import AUTH_SYS


async def put_root(context: Context, args: Void) -> None:
    context.move_to(context.server.namespace.root(context.caller))


async def put(context: Context, args: wire.Handle) -> None:
    context.move_to(await context.server.namespace.resolve(context.caller, args.handle))


async def get(context: Context, args: Void) -> wire.Handle:
    return wire.Handle(context.node.handle)


async def save(context: Context, args: Void) -> None:
    context.saved, context.saved_stateid = context.node, context.current_stateid


async def restore(context: Context, args: Void) -> None:
    context.current, context.current_stateid = context.saved_node, context.saved_stateid


async def lookup(context: Context, args: wire.Name) -> None:
    context.move_to(await context.node.lookup(decode_name(args.name)))


async def lookup_parent(context: Context, args: Void) -> None:
    context.move_to(await context.node.parent())


async def secinfo(context: Context, args: wire.Name) -> wire.SecinfoResult:
    await context.node.lookup(decode_name(args.name))
    return _flavors(context)


async def secinfo_no_name(context: Context, args: wire.SecinfoNoNameArgs) -> wire.SecinfoResult:
    node = context.node
    if args.style == wire.SECINFO_PARENT:
        await node.parent()
    elif args.style != wire.SECINFO_CURRENT:
        raise NfsError(Status.INVAL)
    return _flavors(context)


def _flavors(context: Context) -> wire.SecinfoResult:
    context.move_to(None)  # RFC 8881 2.6.3.1.1.8: both operations consume the filehandle.
    return wire.SecinfoResult([AUTH_SYS])
