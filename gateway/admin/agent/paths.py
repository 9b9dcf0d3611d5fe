"""Following an administrator's path to an entry. It checks nobody's rights."""

from gateway.common.errors import Fault, FileError
from gateway.common.paths import is_within, names_below
from gateway.database.records import Kind
from gateway.grpc_support.interceptor import invalid, not_found
from gateway.view.administration import AdminNode
from gateway.view.namespace import Namespace


async def walk(namespace: Namespace, path: str, afresh: bool = False) -> AdminNode:
    export = next((one for one in namespace.exports if is_within(path, one.path)), None)
    if export is None:
        raise not_found("path", f"{path} is in no export of the gateway")
    node = await AdminNode.root_of(export)
    for name in names_below(path, export.path):
        if node.kind is not Kind.DIRECTORY:
            raise not_found("path", f"{node.path} is no folder")
        try:
            node = await node.lookup(name, afresh)
        except FileError as error:
            if error.fault is Fault.NOT_FOUND:
                raise not_found("path", f"{node.path} holds nothing named {name}") from None
            if error.fault in (Fault.BAD_NAME, Fault.NAME_TOO_LONG):
                raise invalid("path", f"no file can be named {name}") from None
            raise
    return node
