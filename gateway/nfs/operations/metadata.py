"""Reading, comparing and setting attributes, and ACCESS."""

from dataclasses import replace

from gateway.nfs.attributes import encode
from gateway.nfs.attributes.decode import decode_settable, is_only_touch
from gateway.nfs.attributes.encode import AttributeEncoder, AttributeValues
from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import NfsError
from gateway.nfs.operations.denials import note_denial
from gateway.nfs.operations.stateids import open_for_stateid
from gateway.nfs.wire import files as wire
from gateway.nfs.wire.basics import Fattr, bits_in
from gateway.nfs.wire.numbers import Attr, Op, Status
from gateway.rpc.xdr import Chunks
from gateway.view.interface.changes import WRITE, NewAttributes
from gateway.view.interface.node import Kind, Stat

# By minor version.
_KNOWN_ACCESS = {1: 0x3F, 2: 0x1FF}


def encoder_for(context: CompoundContext, mask: list[int]) -> AttributeEncoder:
    """Return the encoder for the attribute mask of a GETATTR, READDIR or VERIFY."""
    wanted = bits_in(mask)
    if wanted & encode.WRITE_ONLY:
        raise NfsError(Status.INVAL)
    if wanted >> Attr.UNCACHEABLE_DIRENT_METADATA & 1:
        context.client.asked_for_88 = True
    return encode.cached_encoder(wanted, context.minor_version)


def values_for(context: CompoundContext, stat: Stat) -> AttributeValues:
    lease = context.lease_seconds
    return AttributeValues(stat, context.minor_version, lease, context.wants_names)


async def op_access(context: CompoundContext, args: wire.AccessArgs) -> wire.AccessResult:
    """ACCESS (RFC 8881 18.1, RFC 8276 8.5)."""
    rights = await context.node.access()
    by_bit = {
        wire.ACCESS_READ: rights.read,
        wire.ACCESS_LOOKUP: rights.lookup,
        wire.ACCESS_MODIFY: rights.modify,
        wire.ACCESS_EXTEND: rights.extend,
        wire.ACCESS_DELETE: rights.delete,
        wire.ACCESS_EXECUTE: rights.execute,
        wire.ACCESS_XATTR_READ: rights.read_xattrs,
        wire.ACCESS_XATTR_LIST: rights.read_xattrs,
        wire.ACCESS_XATTR_WRITE: rights.write_xattrs,
    }
    allowed = sum(bit for bit, is_allowed in by_bit.items() if is_allowed)
    supported = args.wanted & _KNOWN_ACCESS[context.minor_version]
    # Linux refuses `ls` and `cd` by this answer alone, so it is all there is to record of them.
    if context.node.kind is Kind.DIRECTORY and supported & wire.ACCESS_READ and not rights.read:
        note_denial(context, Op.ACCESS, args)
    return wire.AccessResult(supported, supported & allowed)


async def op_getattr(context: CompoundContext, args: wire.AttributeMask) -> Chunks:
    """GETATTR (RFC 8881 18.7)."""
    encoder = encoder_for(context, args.mask)
    return [encoder.encode(await _current_values(context, encoder))]


async def op_verify(context: CompoundContext, args: Fattr) -> None:
    """VERIFY (RFC 8881 18.31)."""
    if not await _are_same(context, args):
        raise NfsError(Status.NOT_SAME)


async def op_nverify(context: CompoundContext, args: Fattr) -> None:
    """NVERIFY (RFC 8881 18.15)."""
    if await _are_same(context, args):
        raise NfsError(Status.SAME)


async def op_setattr(context: CompoundContext, args: wire.SetAttrArgs) -> wire.AttributeMask:
    """SETATTR (RFC 8881 18.30)."""
    changes = decode_settable(args.attributes, context.minor_version, at_create=False)
    node = context.node
    editor = node.editor()

    async def resize() -> None:
        if changes.size is not None:
            async with open_for_stateid(context, node, args.stateid, WRITE) as authorized:
                await authorized.resize(changes.size)

    # Linux sends "now" as the time along with each truncation, which sets that time anyway. Left
    # to the open alone, it works whatever became of the file's name or permissions.
    rest = replace(changes, size=None)
    if changes.size is not None and is_only_touch(args.attributes):
        rest = NewAttributes()
    await (resize() if rest == NewAttributes() else editor.set_attributes(rest, resize))
    return wire.AttributeMask(args.attributes.mask)


async def _current_values(context: CompoundContext, encoder: AttributeEncoder) -> AttributeValues:
    attrs = values_for(context, await context.node.stat())
    await encoder.complete(attrs, context.node)
    return attrs


async def _are_same(context: CompoundContext, claimed: Fattr) -> bool:
    encoder = encoder_for(context, claimed.mask)
    if encoder.bits != bits_in(claimed.mask):
        raise NfsError(Status.ATTRNOTSUPP)
    if encoder.bits >> Attr.RDATTR_ERROR & 1:
        raise NfsError(Status.INVAL)
    return encoder.values(await _current_values(context, encoder)) == claimed.values
