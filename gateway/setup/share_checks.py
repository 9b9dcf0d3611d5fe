"""Trying a share as the service account. Nothing on it is changed."""

import asyncio
import contextlib

from gateway.acl import rights
from gateway.common.errors import SetupError
from gateway.config.clients import any_may_write
from gateway.config.credentials import Credentials
from gateway.config.schema import ExportConfig
from gateway.policy.server.share_acl import read_share_acl
from gateway.setup.findings import Check, Outcome
from gateway.smb import dfs, files
from gateway.smb.dcerpc.pipes import PipeWorker
from gateway.smb.status import StatusError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target, Tree

_WATCH_SECONDS = 5


async def check_share(
    report: Check,
    export: ExportConfig,
    credentials: Credentials,
    worker: PipeWorker,
    if_limited: Outcome = Outcome.FAILED,
) -> None:
    """Run the checks of one share.

    `if_limited` is the outcome where `serve` would start, but give users less than is theirs.
    """
    if export.per_user:  # The service account has no part in it.
        return
    share, account = export.share, credentials.account
    connector = TreeConnector(Target.of(export, credentials))
    with report.trying("share") as check, contextlib.closing(connector):
        tree = await connector.start()
        if not tree.is_disk:
            raise SetupError(f"{share} holds no files", "name a file share instead")
        check.ok(f"{share.name} is shared with ABE {'on' if tree.has_abe else 'off'}")
        with report.trying("share ACL") as step:
            await read_share_acl(worker, share, await files.samba_version(tree) is not None)
            step.ok("it can be read")
        with report.trying("admin users") as step:
            await _check_admin(step, tree, account, if_limited, export.act_as == "service")
        _check_writing(report.named("writing"), tree, export, account, if_limited)
        with report.trying("folder") as step:
            directory = await _open_folder(tree, export)
            step.ok(f"{share} can be listed")
            with report.trying("change notification") as watching:
                await _check_watching(watching, directory)


def has_writing_clients(export: ExportConfig) -> bool:
    return any_may_write(export.clients)


async def _check_admin(
    check: Check, tree: Tree, account: str, if_limited: Outcome, acts_for_all: bool
) -> None:
    remedy = f"add {account} to the share's `admin users`"
    match await files.acts_as_root(tree):
        case True:
            effect = "only ACLs that SMB shows hold NFS users back"
            check.ok(
                f"{account} acts as root, so {effect if acts_for_all else 'it sees every ACL'}"
            )
        case False:
            detail = f"{account} does not act as root, so what it cannot open is missing for all"
            check.report(if_limited, detail, remedy)
        case None:
            check.warn(f"the server does not show whether {account} acts as root", remedy)


def _check_writing(
    check: Check, tree: Tree, export: ExportConfig, account: str, if_limited: Outcome
) -> None:
    if not has_writing_clients(export) or (export.is_read_only and not export.write_list):
        check.ok("the export is read-only")
    elif tree.maximal_access & rights.WRITE_DATA:
        check.ok(f"{account} may write")
    else:
        check.report(
            if_limited,
            f"clients are `rw`, but the share is read-only for {account} and so for them all",
            f"add {account} to the share's `write list` and its share ACL, or make clients `ro`",
        )


async def _open_folder(tree: Tree, export: ExportConfig) -> files.SmbOpen:
    await dfs.require_no_link(tree, export.share)
    try:
        directory, info = await files.open_directory(tree, "\\".join(export.share.folder))
    except StatusError as error:
        raise SetupError(
            f"cannot open the folder {export.share}: {error}",
            "correct the export's share, and put the service account in `admin users`",
        ) from error
    if not info.file_id:
        raise SetupError(
            f"{export.share} gives its files no ids",
            "turn off `fruit:zero_file_id` on the share; on Windows, use NTFS",
        )
    return directory


async def _check_watching(check: Check, directory: files.SmbOpen) -> None:
    accepted = asyncio.Event()
    watch = asyncio.create_task(directory.change_notify(False, accepted.set))
    watch.add_done_callback(lambda _: accepted.set())
    try:
        async with asyncio.timeout(_WATCH_SECONDS):
            await accepted.wait()
        if watch.done():
            watch.result()
        check.ok("the server accepts a watch")
    except (StatusError, TimeoutError):
        check.warn(
            "the server accepts no watch, so changes take up to `cache.max_age_seconds` to show",
            "set `change notify = yes` in [global]",
        )
    finally:
        watch.cancel()
