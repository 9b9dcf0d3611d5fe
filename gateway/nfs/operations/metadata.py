"""Reading, comparing and setting attributes, and ACCESS."""

from gateway.nfs import attributes
from gateway.nfs.attributes import Selection, Source
from gateway.nfs.context import Context
from gateway.nfs.errors import NfsError
from gateway.nfs.wire import files as wire
from gateway.nfs.wire.basics import Attributes, bitmap_of, bits_in, bits_of, numbers_in
from gateway.nfs.wire.numbers import Attr, Status
from gateway.rpc.xdr import Chunks, Reader, XdrError
from gateway.view.node import Kind, Stat

_MARKS: dict[int, Kind] = {
    Attr.UNCACHEABLE_FILE_DATA: Kind.FILE,
    Attr.UNCACHEABLE_DIRENT_METADATA: Kind.DIRECTORY,
}
# Those that the protocol lets a client set, and that would alter the share.
_ON_THE_SERVER = attributes.WRITE_ONLY | bits_of(
    (Attr.SIZE, Attr.ACL, Attr.DACL, Attr.ARCHIVE, Attr.HIDDEN, Attr.SYSTEM, Attr.MODE,
     Attr.OWNER, Attr.OWNER_GROUP, Attr.TIME_CREATE)
)  # fmt: skip
_ALL_ACCESS = 0x3F


def selection_for(context: Context, mask: list[int]) -> Selection:
    wanted = bits_in(mask)
    if wanted & attributes.WRITE_ONLY:
        raise NfsError(Status.INVAL)
    return attributes.select(wanted, context.minor_version)


def source_for(context: Context, stat: Stat) -> Source:
    return Source(stat, context.minor_version, context.server.clients.lease_seconds)


async def access(context: Context, args: wire.AccessArgs) -> wire.AccessResult:
    rights = await context.node.access()
    allowed = (
        wire.ACCESS_READ * rights.read
        | wire.ACCESS_LOOKUP * rights.lookup
        | wire.ACCESS_EXECUTE * rights.execute
    )
    return wire.AccessResult(args.wanted & _ALL_ACCESS, args.wanted & allowed)


async def get_attributes(context: Context, args: wire.AttributeMask) -> Chunks:
    selection = selection_for(context, args.mask)
    return [selection.encode(await _source(context, selection))]


async def verify(context: Context, args: Attributes) -> None:
    if not await _are_same(context, args):
        raise NfsError(Status.NOT_SAME)


async def verify_different(context: Context, args: Attributes) -> None:
    if await _are_same(context, args):
        raise NfsError(Status.SAME)


async def set_attributes(context: Context, args: wire.SetAttrArgs) -> wire.AttributeMask:
    node, given = context.node, bits_in(args.attributes.mask)
    if given & _ON_THE_SERVER:
        raise NfsError(Status.ROFS)
    if given & ~attributes.supported(context.minor_version):
        raise NfsError(Status.ATTRNOTSUPP)
    if given & ~bits_of(_MARKS):
        raise NfsError(Status.INVAL)
    reader = Reader(args.attributes.values)
    values = {number: reader.boolean() for number in numbers_in(given)}
    if reader.remaining:
        raise XdrError("there are more values than attributes")
    if any(_MARKS[number] is not node.kind for number in values):
        raise NfsError(Status.WRONG_TYPE)
    for value in values.values():
        await node.set_uncacheable(value)
    return wire.AttributeMask(bitmap_of(given))


async def _source(context: Context, selection: Selection) -> Source:
    source = source_for(context, await context.node.stat())
    await selection.complete(source, context.node)
    return source


async def _are_same(context: Context, claimed: Attributes) -> bool:
    selection = selection_for(context, claimed.mask)
    if selection.bits != bits_in(claimed.mask):
        raise NfsError(Status.ATTRNOTSUPP)
    if selection.bits >> Attr.RDATTR_ERROR & 1:
        raise NfsError(Status.INVAL)
    return selection.values(await _source(context, selection)) == claimed.values
