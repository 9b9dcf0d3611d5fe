"""The operations that add, remove and move names, and READLINK."""

from gateway.common.errors import FileError
from gateway.nfs.attributes.decode import decode_settable
from gateway.nfs.context import CompoundContext, decode_name
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import names as wire
from gateway.nfs.wire.basics import ChangeInfo, Void
from gateway.nfs.wire.files import Name
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import NewObject
from gateway.view.interface.node import Kind, Node

_KINDS = {
    wire.Directory: Kind.DIRECTORY,
    wire.Symlink: Kind.SYMLINK,
    wire.Fifo: Kind.FIFO,
    wire.Socket: Kind.SOCKET,
}


class ChangeInfoBuilder:
    """Makes a change_info4 from a file's change attribute before and after an operation.

    It is never marked atomic, since SMB users may have changed the file too.
    """

    def __init__(self, node: Node, before: int) -> None:
        self._node = node
        self._before = before

    @classmethod
    async def of(cls, node: Node) -> "ChangeInfoBuilder":
        return cls(node, (await node.stat()).change)

    def unchanged(self) -> ChangeInfo:
        return ChangeInfo(False, self._before, self._before)

    async def done(self) -> ChangeInfo:
        try:
            after = (await self._node.stat()).change
        except FileError:  # The change has been made, and must not be reported as failed.
            after = self._before ^ 1
        return ChangeInfo(False, self._before, after)


async def op_create(context: CompoundContext, args: wire.CreateArgs) -> wire.CreateResult:
    """CREATE (RFC 8881 18.4), of anything but a regular file or a device."""
    directory = context.node
    name = decode_name(args.name)
    if isinstance(args.what, wire.Regular):
        raise NfsError(Status.BADTYPE)
    if type(args.what) not in _KINDS:
        raise NfsError(Status.PERM)  # A device node would give access to the client's hardware.
    attributes = decode_settable(args.attributes, context.minor_version, at_create=True)
    if attributes.size is not None:
        raise NfsError(Status.INVAL)
    target = args.what.target if isinstance(args.what, wire.Symlink) else b""
    change_info = await ChangeInfoBuilder.of(directory)
    context.set_current(
        await directory.editor().create(
            name, NewObject(_KINDS[type(args.what)], attributes, target)
        )
    )
    return wire.CreateResult(await change_info.done(), args.attributes.mask)


async def op_remove(context: CompoundContext, args: Name) -> ChangeInfo:
    """REMOVE (RFC 8881 18.25)."""
    directory = context.node
    name = decode_name(args.name)
    change_info = await ChangeInfoBuilder.of(directory)
    await directory.editor().remove(name)
    return await change_info.done()


async def op_rename(context: CompoundContext, args: wire.RenameArgs) -> wire.RenameResult:
    """RENAME (RFC 8881 18.26)."""
    source, target = context.saved_node, context.node
    old, new = decode_name(args.old), decode_name(args.new)
    at_source, at_target = await ChangeInfoBuilder.of(source), await ChangeInfoBuilder.of(target)
    await source.editor().rename(old, target, new)
    return wire.RenameResult(await at_source.done(), await at_target.done())


async def op_link(context: CompoundContext, args: Name) -> ChangeInfo:
    """LINK (RFC 8881 18.9)."""
    file = context.saved_node
    directory = context.node
    name = decode_name(args.name)
    change_info = await ChangeInfoBuilder.of(directory)
    await directory.editor().link(name, file)
    return await change_info.done()


async def op_readlink(context: CompoundContext, args: Void) -> wire.LinkTarget:
    """READLINK (RFC 8881 18.24)."""
    return wire.LinkTarget(await context.node.readlink())
