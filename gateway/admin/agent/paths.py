"""Following an administrator's path to an entry. It checks nobody's rights."""

from gateway.common.errors import Fault, FileError
from gateway.common.paths import is_within, names_below
from gateway.policy.calls import invalid, not_found
from gateway.store.entries import Located
from gateway.view.export import Export
from gateway.view.namespace import Namespace


async def walk(namespace: Namespace, path: str, afresh: bool = False) -> tuple[Export, Located]:
    export = next((one for one in namespace.exports if is_within(path, one.path)), None)
    if export is None:
        raise not_found("path", f"{path} is in no export of the gateway")
    located = await export.store.root()
    for name in names_below(path, export.path):
        here = path_to(export, located)
        if not located.entry.is_directory:
            raise not_found("path", f"{here} is no folder")
        try:
            located = await export.store.lookup(located, name, afresh)
        except FileError as error:
            if error.fault is Fault.NOT_FOUND:
                raise not_found("path", f"{here} holds nothing named {name}") from None
            if error.fault in (Fault.BAD_NAME, Fault.NAME_TOO_LONG):
                raise invalid("path", f"no file can be named {name}") from None
            raise
    return export, located


def path_to(export: Export, located: Located) -> str:
    return export.path + "/".join(name for name, _ in located.trail())
