"""Following an administrator's path to an entry. It checks nobody's rights."""

from gateway.common.errors import Fault, FileError
from gateway.common.paths import is_within, names_below
from gateway.database.records import Kind
from gateway.grpc_support.interceptor import invalid, not_found
from gateway.view.administration import AdminNode
from gateway.view.exports.export import Export
from gateway.view.namespace import Namespace


async def walk(namespace: Namespace, path: str, afresh: bool = False) -> AdminNode:
    export = next((one for one in namespace.exports if is_within(path, one.path)), None)
    if export is None:
        raise not_found("path", f"{path} is in no export of the gateway")
    if export.config.per_user:
        export = await _home(namespace, export, path)
    node = await AdminNode.root_of(export)
    for name in names_below(path, node.path):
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


async def _home(namespace: Namespace, export: Export, path: str) -> Export:
    if path == export.path:
        raise invalid("path", f"{path} has a folder for each user; name one, as in {path}/alice")
    name = names_below(path, export.path)[0]
    owner = await export.accounts.named(name)
    if owner is None or owner.name != name:
        raise not_found("path", f"the server of {export.path} knows no user {name}")
    return await namespace.on_demand.home(export, owner)
