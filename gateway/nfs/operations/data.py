"""The operations on a file's data."""

from gateway.nfs import limits
from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.stateids import open_for_stateid
from gateway.nfs.wire import data as wire
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import READ, WRITE
from gateway.view.interface.node import Kind, Node, require_file

_REPLY_OVERHEAD = 64
# One COPY holds a slot for as long as it runs. The client asks again for the rest.
_MAX_COPY = 256 * 2**20


async def op_read(context: CompoundContext, args: wire.ReadArgs) -> wire.ReadResult:
    """READ (RFC 8881 18.22)."""
    start, count = await _read_range(context, args)
    async with open_for_stateid(context, context.node, args.stateid, READ) as authorized:
        data, at_end = await authorized.read(start, count)
    return wire.ReadResult(at_end, data)


async def op_read_plus(context: CompoundContext, args: wire.ReadArgs) -> wire.ReadPlusResult:
    """READ_PLUS (RFC 7862 15.10).

    Holes before and after the data are sent as holes, and those in between as zeros.
    """
    node = _regular(context.node)
    (start, count) = await _read_range(context, args)
    async with open_for_stateid(context, node, args.stateid, READ) as authorized:
        ranges, size = await authorized.allocated_ranges(start, start + count)
        end = max(start, min(start + count, size))
        first, last = (ranges[0][0], ranges[-1][1]) if ranges else (end, end)
        data, _ = await authorized.read(first, last - first) if ranges else (memoryview(b""), False)
    contents: list[wire.Data | wire.Hole] = []
    if first > start:
        contents.append(wire.Hole(start, first - start))
    if data:
        contents.append(wire.Data(first, data))
    if first + len(data) < last:  # It has just been truncated.
        return wire.ReadPlusResult(True, contents)
    if end > last:
        contents.append(wire.Hole(last, end - last))
    return wire.ReadPlusResult(end >= size, contents)


async def op_write(context: CompoundContext, args: wire.WriteArgs) -> wire.WriteResult:
    """WRITE (RFC 8881 18.32)."""
    if args.stable > wire.FILE_SYNC:
        raise NfsError(Status.BADXDR)
    _end_of(args.offset, len(args.data))
    async with open_for_stateid(context, context.node, args.stateid, WRITE) as authorized:
        written = await authorized.write(args.offset, args.data, args.stable != wire.UNSTABLE)
    committed = wire.FILE_SYNC if written.is_flushed else wire.UNSTABLE
    return wire.WriteResult(written.size, committed, written.verifier)


async def op_commit(context: CompoundContext, args: wire.CommitArgs) -> wire.CommitResult:
    """COMMIT (RFC 8881 18.3). The whole file is flushed, whatever the range."""
    require_file(context.node.kind)
    if args.offset + args.count > 2**64 - 1:
        raise NfsError(Status.INVAL)
    return wire.CommitResult(await context.node.commit())


async def op_seek(context: CompoundContext, args: wire.SeekArgs) -> wire.SeekResult:
    """SEEK (RFC 7862 15.11)."""
    if args.what not in (wire.Data.TAG, wire.Hole.TAG):
        raise NfsError(Status.UNION_NOTSUPP)
    async with open_for_stateid(context, _regular(context.node), args.stateid, READ) as authorized:
        ranges, size = await authorized.allocated_ranges(args.offset, limits.MAX_FILE_SIZE)
    if args.offset >= size:
        raise NfsError(Status.NXIO)
    if args.what == wire.Data.TAG:
        return wire.SeekResult(not ranges, ranges[0][0] if ranges else size)
    hole = args.offset
    for first, last in ranges:
        hole = last if first == hole else hole
    return wire.SeekResult(hole >= size, hole)


async def op_allocate(context: CompoundContext, args: wire.RangeArgs) -> None:
    """ALLOCATE (RFC 7862 15.1)."""
    async with open_for_stateid(context, _regular(context.node), args.stateid, WRITE) as authorized:
        await authorized.allocate(_end_of(args.offset, args.length))


async def op_deallocate(context: CompoundContext, args: wire.RangeArgs) -> None:
    """DEALLOCATE (RFC 7862 15.4)."""
    async with open_for_stateid(context, _regular(context.node), args.stateid, WRITE) as authorized:
        await authorized.deallocate(
            args.offset, min(args.offset + args.length, limits.MAX_FILE_SIZE)
        )


async def op_copy(context: CompoundContext, args: wire.CopyArgs) -> wire.CopyResult:
    """COPY (RFC 7862 15.2), within one export and always synchronous."""
    source = _regular(context.saved_node)
    target = _regular(context.node)
    extent = args.extent
    if args.source_servers:
        raise NfsError(Status.NOTSUPP)
    if source.file_key == target.file_key:
        raise NfsError(Status.INVAL)
    async with (
        open_for_stateid(context, source, context.stateid_of_saved(extent.source), READ) as origin,
        open_for_stateid(context, target, extent.target, WRITE) as authorized,
    ):
        count = min(_count(extent, (await origin.allocated_ranges(0, 0))[1]), _MAX_COPY)
        copied, verifier = await authorized.copy(
            origin, extent.source_offset, extent.target_offset, count
        )
    return wire.CopyResult([], copied, wire.UNSTABLE, verifier, consecutive=True, synchronous=True)


async def op_clone(context: CompoundContext, args: wire.CloneArgs) -> None:
    """CLONE (RFC 7862 15.13)."""
    source, target = _regular(context.saved_node), _regular(context.node)
    async with (
        open_for_stateid(context, source, context.stateid_of_saved(args.source), READ) as origin,
        open_for_stateid(context, target, args.target, WRITE) as authorized,
    ):
        count = _count(args, (await origin.allocated_ranges(0, 0))[1])
        if (
            source.file_key == target.file_key
            and abs(args.source_offset - args.target_offset) < count
        ):
            raise NfsError(Status.INVAL)
        await authorized.clone(origin, args.source_offset, args.target_offset, count)


def _regular(node: Node) -> Node:
    """Require a regular file. The operations of 4.2 have one error for every other type."""
    if node.kind is not Kind.FILE:
        raise NfsError(Status.WRONG_TYPE)
    return node


async def _read_range(context: CompoundContext, args: wire.ReadArgs) -> tuple[int, int]:
    """Return the offset and count that fit the reply, once there is memory for it."""
    room = max(context.room - _REPLY_OVERHEAD, 4) // 4 * 4
    offset = min(args.offset, limits.MAX_FILE_SIZE)
    count = min(args.count, limits.MAX_IO, room, limits.MAX_FILE_SIZE - offset)
    await context.reserve_reply(count)
    return offset, count


def _end_of(offset: int, length: int) -> int:
    if offset + length > limits.MAX_FILE_SIZE:
        raise NfsError(Status.FBIG)
    return offset + length


def _count(extent: wire.CloneArgs, source_size: int) -> int:
    """Return how many bytes to copy. A count of zero stands for the rest of the source."""
    if extent.source_offset + extent.count > source_size:
        raise NfsError(Status.INVAL)
    count = extent.count or source_size - extent.source_offset
    _end_of(extent.target_offset, count)
    return count
