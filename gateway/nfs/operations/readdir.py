"""READDIR (RFC 8881 18.23). The reply is built by hand, as it is the hottest path there is."""

import struct
from contextlib import aclosing

from gateway.common.errors import FileError
from gateway.nfs.attributes import encode
from gateway.nfs.attributes.encode import NO_ACL, AttributeEncoder, AttributeValues
from gateway.nfs.context import CompoundContext
from gateway.nfs.errors import STATUS_OF, NfsError
from gateway.nfs.operations.metadata import encoder_for, values_for
from gateway.nfs.wire.files import ReadDirArgs
from gateway.nfs.wire.numbers import Attr, Status
from gateway.rpc import xdr
from gateway.rpc.limits import SMALL_REPLY
from gateway.rpc.xdr import Chunks
from gateway.view.interface.node import DirEntry

# Cookies never go out of date, so there is nothing to verify.
_VERIFIER = bytes(8)
_follows_with_cookie = struct.Struct(">IQ").pack
_EMPTY_REPLY = len(_VERIFIER) + 8
_RESULT_HEADER = 8


async def op_readdir(context: CompoundContext, args: ReadDirArgs) -> Chunks:
    """READDIR (RFC 8881 18.23). The view has left out what ABE hides from the caller."""
    node = context.node
    encoder = encoder_for(context, args.mask)
    room = min(args.maxcount, context.room - _RESULT_HEADER) - _EMPTY_REPLY
    # Clients ask for much, but most directories are small. So memory for a large reply is reserved
    # only once this one has grown past SMALL_REPLY.
    large_below = max(room - SMALL_REPLY, 0)
    items: list[bytes] = []
    minor, lease = context.minor_version, context.lease_seconds
    previous = None
    by_name = context.wants_names
    async with aclosing(node.readdir(args.cookie, encoder.needs_acl)) as batches:
        async for batch in batches:
            if items:
                await context.permit.yield_step()
            for entry in batch:
                cookie, name, stat, acl = entry
                if stat and (acl or not encoder.needs_acl) and not encoder.needs_usage:
                    encoded = encoder.encode(
                        AttributeValues(stat, minor, lease, by_name, acl or NO_ACL)
                    )
                else:
                    encoded = await _encode_with_more(context, encoder, entry)
                item = _follows_with_cookie(True, cookie) + xdr.opaque(name.encode()) + encoded
                room -= len(item)
                if room < 0:
                    if cookie == previous:  # Two names share a cookie: send both or neither.
                        items.pop()
                    return _reply(items, at_end=False)
                if room < large_below:
                    large_below = 0
                    await context.reserve_reply(SMALL_REPLY)
                items.append(item)
                previous = cookie
    return _reply(items, at_end=room >= 0)


def _reply(items: list[bytes], at_end: bool) -> Chunks:
    if not items and not at_end:
        raise NfsError(Status.TOOSMALL)
    return [_VERIFIER, b"".join(items), xdr.word(False), xdr.word(at_end)]


async def _encode_with_more(
    context: CompoundContext, encoder: AttributeEncoder, entry: DirEntry
) -> bytes:
    """Encode an entry whose attributes did not all come with the listing."""
    try:
        node = await context.node.lookup(entry.name)
        attrs = values_for(context, entry.stat or await node.stat())
        await encoder.complete(attrs, node)
    except FileError as error:
        if not encoder.bits >> Attr.RDATTR_ERROR & 1:
            raise
        return encode.encode_failure(STATUS_OF[error.fault])
    return encoder.encode(attrs)
