"""Making sure that a share can be exported: at start, or once its server is up."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace

from gateway.common.errors import FileError, OutageError, SetupError, UnavailableError
from gateway.common.tasks import BackgroundTasks, SingleFlight
from gateway.common.text import RateLimitedLog
from gateway.config.addresses import ShareAddress
from gateway.config.schema import ExportConfig
from gateway.smb import dfs, files
from gateway.smb.status import SmbError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target, Tree
from gateway.store.errors import translated

log = logging.getLogger(__name__)
_warnings = RateLimitedLog(log)

_RETRY_SECONDS = 0.5
# Kubernetes gives a probe one second.
_PROBE_SECONDS = 0.7


class Readiness:
    """Whether an export's share has been reached and examined. Nothing is served until it has."""

    def __init__(
        self,
        export: ExportConfig,
        connector: TreeConnector,
        begin: Callable[[bool], Awaitable[int]],
    ) -> None:
        """`begin` empties the cache, with one watch or many, and gives the root's FileId."""
        self._export = export
        self._connector = connector
        self._begin = begin
        # The service account has no use for a share that is another for each user.
        self._is_ready = export.per_user
        # Whether it is without a connection on purpose, for lack of use.
        self.is_idle = False
        self._trying: asyncio.Task[None] | None = None
        self.tasks = BackgroundTasks()
        self._probes: SingleFlight[None, Tree] = SingleFlight()

    def require(self) -> None:
        if not self._is_ready:
            raise UnavailableError(f"{self._export.share} has not been reached yet")

    async def outage(self) -> str:
        """Return why the share cannot be used now, or an empty string.

        It connects again if need be, since no client will while the gateway is called unready.
        """
        try:
            self.require()
            if self.is_idle or self._export.per_user:  # The policy service follows the server.
                return ""
            async with asyncio.timeout(_PROBE_SECONDS):
                await self._probes.run(None, self._connector.tree)
        except (UnavailableError, SmbError) as error:
            return str(error)
        except TimeoutError:
            return f"{self._export.share} does not answer"
        return ""

    async def try_now(self) -> None:
        """Connect and examine the share. Raises SetupError, unless the server is merely down."""
        if self._export.per_user:
            return
        try:
            await self._examine(await self._connector.start())
        except (OutageError, UnavailableError) as error:
            log.warning("%s must wait: %s", self._export.path, error)

    def retry_until_ready(self, export: ExportConfig) -> None:
        """Keep trying in the background. A new server or way of watching is examined anew."""
        before = self._export
        self._export = export
        if (export.share.server, export.watch) != (before.share.server, before.watch):
            self._is_ready = export.per_user
        if self._trying:
            self._trying.cancel()
        self._trying = self.tasks.start(self._keep_trying())

    async def _keep_trying(self) -> None:
        """Try until it works. No mistake that shows only now may end the other exports' service."""
        while not self._is_ready:
            try:
                await self._examine(await self._connector.tree())
                log.info("%s is ready", self._export.path)
            except (SetupError, FileError, SmbError) as error:
                if not isinstance(error, SmbError):  # The connector logs it.
                    _warnings.warn(f"{self._export.path} must wait: {error}")
                await asyncio.sleep(_RETRY_SECONDS)

    async def _examine(self, tree: Tree) -> None:
        export = self._export
        await _check_share(tree, export.share, self._connector.target)
        with translated(""):
            # Windows will not rename a directory while anything below it is watched.
            one_watch = export.watch == "tree" or (
                export.watch == "auto" and not await files.is_samba(tree)
            )
        await _check_root(export.share, self._begin(one_watch))
        self._is_ready = True


async def try_out(export: ExportConfig, target: Target) -> None:
    """As `try_now`, on a connection of its own, for an export that is being served."""
    connector = TreeConnector(replace(target, share="IPC$") if export.per_user else target)
    try:
        tree = await connector.start()
        if export.per_user:
            return
        await _check_share(tree, export.share, target)
        await _check_root(export.share, _id_of(tree, "\\".join(export.share.folder)))
    except (OutageError, UnavailableError) as error:
        log.warning("the new settings of %s could not be tried: %s", export.path, error)
    finally:
        connector.close()


async def _id_of(tree: Tree, directory: str) -> int:
    with translated(directory):
        opened, info = await files.open_directory(tree, directory)
        await opened.close()
    return info.file_id


async def _check_share(tree: Tree, share: ShareAddress, target: Target) -> None:
    if not tree.is_disk:
        raise SetupError(f"{share} holds no files", "name a file share instead")
    with translated(""):
        await dfs.require_no_link(tree, share)
        if await files.acts_as_root(tree) is False:
            log.warning(
                "%s is not in `admin users` of %s, so what it cannot see is missing for "
                "everybody; run `abegate check`", target.credentials.account, share,
            )  # fmt: skip


async def _check_root(share: ShareAddress, asking_its_id: Awaitable[int]) -> None:
    try:
        file_id = await asking_its_id
    except UnavailableError:
        raise
    except FileError as error:
        raise SetupError(
            f"cannot open the folder {share}: {error}",
            "correct the export's share, and put the service account in `admin users`",
        ) from error
    if not file_id:
        raise SetupError(
            f"{share} gives its files no ids", "turn off `fruit:zero_file_id` on the share"
        )
