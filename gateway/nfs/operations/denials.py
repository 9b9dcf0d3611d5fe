"""Telling the audit trail what an operation was refused."""

from gateway.nfs.context import CompoundContext
from gateway.nfs.wire import files, names, opens
from gateway.nfs.wire.numbers import Op
from gateway.view.interface.node import MAX_NAME

_NAME_AN_ENTRY = (Op.LINK, Op.LOOKUP, Op.REMOVE, Op.SECINFO)


def note_denial(context: CompoundContext, number: int, arguments: object) -> None:
    """Queue a refused operation for the audit trail, with the file and name that it was about."""
    if context.session is None:
        return
    node = context.current
    name = b""
    match arguments:
        case opens.OpenArgs(claim=opens.ClaimNull(given)) | names.CreateArgs(name=given):
            name = given
        case files.Name(given) if number in _NAME_AN_ENTRY:
            name = given
        case names.RenameArgs(old=given):
            node = context.saved
            name = given
    filehandle = node.filehandle if node and number not in (Op.PUTROOTFH, Op.PUTPUBFH) else b""
    if isinstance(arguments, files.Handle):
        filehandle = arguments.handle
    context.server.denials.add(context.caller, Op(number).name, filehandle, name[: 4 * MAX_NAME])
