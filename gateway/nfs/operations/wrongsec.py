"""Looking ahead in a COMPOUND, to decide which operation gets NFS4ERR_WRONGSEC."""

from gateway.nfs.context import CompoundContext
from gateway.nfs.wire import files, locks, opens
from gateway.nfs.wire.basics import StateId
from gateway.nfs.wire.numbers import Op
from gateway.rpc.xdr import Reader, XdrError

_PUTS = (Op.PUTFH, Op.PUTPUBFH, Op.PUTROOTFH, Op.RESTOREFH)
_SECINFOS = (Op.SECINFO, Op.SECINFO_NO_NAME)
_CLEANUP: dict[int, type] = {
    Op.CLOSE: opens.CloseArgs,
    Op.OPEN_DOWNGRADE: opens.OpenDowngradeArgs,
    Op.LOCKU: locks.LockuArgs,
    Op.TEST_STATEID: opens.StateIds,
    Op.FREE_STATEID: StateId,
}


def needs_flavor(context: CompoundContext) -> bool:
    """Return whether this PUTFH or RESTOREFH must refuse a wrong flavor (RFC 8881 2.6.3.1.1)."""
    reader, count = _rest(context)
    try:
        for _ in range(count):
            number = reader.word()
            if number == Op.OPEN:
                return not isinstance(reader.read(opens.OpenArgs).claim, opens.ClaimNull)
            if number != Op.SAVEFH:
                return number not in (*_PUTS, *_SECINFOS, Op.LOOKUP, Op.LOOKUPP)
    except XdrError:
        return True
    return False


def is_secinfo(context: CompoundContext) -> bool:
    """Return whether the next operation is SECINFO or SECINFO_NO_NAME."""
    reader, count = _rest(context)
    return count > 0 and reader.remaining >= 4 and reader.word() in _SECINFOS


def is_cleanup(context: CompoundContext) -> bool:
    """Return whether the remaining operations only give up state.

    The GETATTR that Linux sends with a CLOSE counts as such.
    """
    (reader, count) = _rest(context)
    numbers = set()
    try:
        for _ in range(count):
            numbers.add(number := reader.word())
            if number != Op.GETATTR and number not in _CLEANUP:
                return False
            reader.read(_CLEANUP.get(number, files.AttributeMask))
    except XdrError:
        return False
    return bool(numbers) and (Op.GETATTR not in numbers or Op.CLOSE in numbers)


def _rest(context: CompoundContext) -> tuple[Reader, int]:
    request = context.request
    return Reader(request.data[request.offset :]), context.count - context.index - 1
