"""Putting the changes that root makes as an administrator into the audit trail."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from gateway.common.users import KerberosUser
from gateway.database.records import FileRecord
from gateway.view.exports.access import AccessContext


async def path_of(context: AccessContext, record: FileRecord, name: str = "") -> str:
    """Return the path of a file, or with `name` of that entry of a directory."""
    path = context.export.path + await context.export.store.last_path(record)
    return f"{path}/{name}" if name else path


@asynccontextmanager
async def audited(
    context: AccessContext, action: str, path: str, details: Mapping[str, str]
) -> AsyncIterator[None]:
    user, client = context.caller.user, str(context.caller.peer.address)
    principal = user.principal if isinstance(user, KerberosUser) else ""
    async with context.export.audit.recording(client, principal, action, path, details):
        yield
