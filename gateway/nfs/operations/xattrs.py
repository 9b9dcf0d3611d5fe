"""User extended attributes (RFC 8276)."""

from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.names import ChangeInfoBuilder
from gateway.nfs.wire import xattrs as wire
from gateway.nfs.wire.basics import ChangeInfo
from gateway.nfs.wire.files import Name
from gateway.nfs.wire.numbers import Status
from gateway.rpc import xdr

_MUST_EXIST = {wire.EITHER: None, wire.CREATE: False, wire.REPLACE: True}
_EMPTY_LIST = 16


async def op_getxattr(context: CompoundContext, args: Name) -> wire.Value:
    """GETXATTR (RFC 8276 8.4.1)."""
    xattrs = await context.node.xattrs()
    if args.name not in xattrs:
        raise NfsError(Status.NOXATTR)
    return wire.Value(xattrs[args.name])


async def op_listxattrs(context: CompoundContext, args: wire.ListArgs) -> wire.ListResult:
    """LISTXATTRS (RFC 8276 8.4.3)."""
    rest = sorted(await context.node.xattrs())[args.cookie :]
    names = []
    room = args.maxcount - _EMPTY_LIST
    for name in rest:
        room -= len(xdr.opaque(name))
        if room < 0:
            break
        names.append(name)
    if room < 0 and not names:
        raise NfsError(Status.TOOSMALL)
    return wire.ListResult(args.cookie + len(names), names, eof=names == rest)


async def op_setxattr(context: CompoundContext, args: wire.SetArgs) -> ChangeInfo:
    """SETXATTR (RFC 8276 8.4.2)."""
    if args.option not in _MUST_EXIST:
        raise NfsError(Status.INVAL)
    change_info = await ChangeInfoBuilder.of(context.node)
    await context.node.editor().set_xattr(args.name, args.value, _MUST_EXIST[args.option])
    return await change_info.done()


async def op_removexattr(context: CompoundContext, args: Name) -> ChangeInfo:
    """REMOVEXATTR (RFC 8276 8.4.4)."""
    change_info = await ChangeInfoBuilder.of(context.node)
    await context.node.editor().set_xattr(args.name, None, must_exist=True)
    return await change_info.done()
